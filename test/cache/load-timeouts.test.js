import { setImmediate as turn } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import { inProcess, MiB, sharedWords, spawn, until } from '../support/helpers.js';

const TIMEOUT = { code: 'ERR_ZS_TIMEOUT', message: expect.stringContaining('"v:k"') };
const NO_LIMIT = { timeoutMs: Infinity };

function create(viewOptions) {
  const cache = SharedCache.create({ capacity: MiB });
  return { cache, view: cache.namespace('v:', viewOptions) };
}

/** A load that ends when the test says so. */
function gate() {
  const load = vi.fn(() => new Promise((resolve) => (load.resolve = resolve)));
  return load;
}

test('a load that hangs is given up: its callers fail, its signal aborts, and its late result is not stored', async () => {
  const { view } = create({ timeoutMs: 20 });
  const [load, next] = [gate(), gate()];
  const errors = await Promise.all([1, 2].map(() => view.fetch('k', load).catch((error) => error)));
  expect(errors).toMatchObject([TIMEOUT, TIMEOUT]);
  expect(load.mock.calls[0][1].signal.reason).toBe(errors[0]);
  const again = view.fetch('k', next, NO_LIMIT);
  load.resolve('late');
  await turn();
  expect(view.has('k')).toBe(false);
  next.resolve('new');
  expect([await again, view.get('k'), next.mock.calls[0][1].signal.aborted]).toEqual(['new', 'new', false]);
});

test('only with timeoutMs does load get a second argument', async () => {
  const { view } = create();
  const count = (...args) => args.length;
  expect([await view.fetch('a', count), await view.fetch('b', count, { timeoutMs: 2 ** 40 })]).toEqual([1, 2]);
});

test('a load that blocks its thread for too long is given up too', async () => {
  const { view } = create({ timeoutMs: 5 });
  await expect(view.fetch('k', () => Atomics.wait(sharedWords(1), 0, 0, 20))).rejects.toMatchObject(TIMEOUT);
  expect(view.has('k')).toBe(false);
});

test('the signal aborts when the last caller has left', async () => {
  const { view } = create({ timeoutMs: 60_000 });
  const [load, controller] = [gate(), new AbortController()];
  const result = view.fetch('k', load, { signal: controller.signal });
  controller.abort('enough');
  await expect(result).rejects.toBe('enough');
  expect(load.mock.calls[0][1].signal.aborted).toBe(true);
});

test('a caller that joins a load with a longer limit keeps its own, and leaves that load alone', async () => {
  const { view } = create();
  const load = gate();
  const first = view.fetch('k', load);
  await expect(view.fetch('k', load, { timeoutMs: 10 })).rejects.toMatchObject(TIMEOUT);
  load.resolve('slow');
  expect([await first, view.get('k')]).toEqual(['slow', 'slow']);
});

test('a reload that hangs is reported, and the old value stays', async () => {
  const onStaleError = vi.fn();
  const { view } = create({ staleMs: 60_000, timeoutMs: 10, onStaleError });
  const load = gate();
  expect(await view.set('k', 'old', { ttlMs: Number.MIN_VALUE }).fetch('k', load)).toBe('old');
  await until(() => onStaleError.mock.calls.length > 0, 'the reload has timed out');
  load.resolve('late');
  await turn();
  expect([onStaleError.mock.calls, await view.fetch('k', gate())]).toMatchObject([[[TIMEOUT, 'k']], 'old']);
});

test.each([
  ["the loader's limit", { timeoutMs: 50 }, {}, 'ERR_ZS_TIMEOUT'],
  ["the waiter's limit", {}, { timeoutMs: 200 }, 'late'],
])('a thread that is blocked in its load holds the key no longer than %s', async (_, options, ownOptions, outcome) => {
  const { cache, view } = create(ownOptions);
  const words = sharedWords(1);
  const work = (lib, data, post) => {
    const load = () => (post(), Atomics.wait(data.words, 0, 0), 'late');
    return lib.SharedCache.attach(data.buffer)
      .namespace('v:', data.options)
      .fetch('k', load)
      .catch((error) => error.code);
  };
  const worker = spawn(work, { buffer: cache.buffer, words, options });
  await worker.next();
  expect(await view.fetch('k', () => 'new')).toBe('new');
  Atomics.store(words, 0, 1);
  Atomics.notify(words, 0);
  expect([await worker.result, view.get('k')]).toEqual([outcome, 'new']);
});

test('a time limit does not keep the process alive after its load', () => {
  const { status } = inProcess((lib) =>
    lib.SharedCache.create({ capacity: 2 ** 20 })
      .namespace('', { timeoutMs: 1e9 })
      .fetch('k', () => 1),
  );
  expect(status).toBe(0);
});

test('loads that end in time leave no wait of their own in the runtime', async () => {
  const { view } = create({ timeoutMs: 60_000 });
  const waitAsync = vi.spyOn(Atomics, 'waitAsync');
  onTestFinished(() => waitAsync.mockRestore());
  // The event loop does not turn between these, so the one wait that all timers share cannot end.
  await Promise.all(Array.from({ length: 1000 }, (_, i) => view.fetch(`${i}`, () => i)));
  expect(waitAsync.mock.calls.length).toBeLessThan(2);
});

test('a load is given up under fake timers that nobody advances', async () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  await expect(create({ timeoutMs: 20 }).view.fetch('k', gate())).rejects.toMatchObject(TIMEOUT);
});
