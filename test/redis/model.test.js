import { expect, test } from 'vitest';
import { findViolations } from './model.js';

const write = (id, start, end, more) => [
  { type: 'write', cache: 'A', key: 'k', id, start, ...more },
  ...(end === undefined ? [] : [{ type: 'done', id, end }]),
];
const history = [...write('old', 0, 1), ...write('new', 10, 20, { ttlMs: 1000 })];

test.each([
  ['the old value during the write', 'A', 'old', 19, true],
  ['the old value after the write', 'A', 'old', 21, false],
  ['the old value on another machine, within two heartbeats', 'B', 'old', 219, true],
  ['the old value on another machine, later', 'B', 'old', 221, false],
  ['a value before its write', 'A', 'new', 5, false],
  ['a value in its lifetime', 'B', 'new', 1000, true],
  ['a value after its lifetime', 'B', 'new', 1030, false],
  ['no value in its lifetime', 'A', undefined, 500, false],
  ['no value after its lifetime', 'A', undefined, 1030, true],
  ['a value that nobody wrote', 'A', 'other', 30, false],
])('the model of the races judges %s', (_, cache, id, start, isAllowed) => {
  const read = { type: 'read', cache, key: 'k', id, start, end: start + 1 };
  expect(findViolations([...history, read], 100)).toEqual(isAllowed ? [] : [read]);
});
