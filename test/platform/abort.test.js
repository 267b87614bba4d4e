import { getEventListeners } from 'node:events';
import { expect, test } from 'vitest';
import { onAbort } from '../../dist/src/platform/abort.js';

test('many callers share one listener, which goes with the last of them', () => {
  const controller = new AbortController();
  const listeners = () => getEventListeners(controller.signal, 'abort').length;
  const heard = [];
  const listen = (number) => onAbort(controller.signal, () => heard.push(number));
  listen(0)();
  expect(listeners()).toBe(0);
  const stops = Array.from({ length: 20 }, (_, i) => listen(i));
  for (const stop of stops.slice(2)) stop();
  expect(listeners()).toBe(1);
  controller.abort();
  expect([heard, listeners()]).toEqual([[0, 1], 0]);
});
