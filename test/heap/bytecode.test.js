/**
 * `malloc` and `free` lose a third of their speed once V8 stops inlining them into the caller, and nothing else shows
 * that. V8 inlines 920 bytes of bytecode into one function, and wants a fifth to spare. This test keeps the shipped
 * fast paths small enough to leave room for a few helpers of the user's.
 */
import { expect, test } from 'vitest';
import { inProcess } from '../support/helpers.js';

const MOST_FOR_THE_PAIR = 620;
/** V8 inlines no single function that is larger than this. */
const MOST_FOR_ONE = 460;

function bytecodeSizeOf(name) {
  const { stdout } = inProcess(
    ({ Pool }) => {
      const pool = Pool.create({ capacity: 2 ** 20 });
      pool.free(pool.malloc(8));
      pool.free(pool.put(new Uint8Array(8)));
    },
    ['--print-bytecode', `--print-bytecode-filter=${name}`],
  );
  const sizes = [...stdout.matchAll(/^Bytecode length: (\d+)/gm)].map(([, size]) => Number(size));
  expect(sizes, `the functions named ${name}`).toHaveLength(1);
  return sizes[0];
}

test('malloc and free together leave room for the helpers of their caller', () => {
  const sizes = ['malloc', 'allocateFast', 'free', 'freeFast'].map(bytecodeSizeOf);
  expect(sizes.reduce((sum, size) => sum + size)).toBeLessThanOrEqual(MOST_FOR_THE_PAIR);
});

test('the fast path of put can be inlined', () => {
  expect(bytecodeSizeOf('putFast')).toBeLessThanOrEqual(MOST_FOR_ONE);
});
