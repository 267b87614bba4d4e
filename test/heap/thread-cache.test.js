/** What a thread may cache, and the races that the fast paths of `malloc` and `free` have to notice. */
import { beforeAll, expect, test } from 'vitest';
import { Header } from '../../src/layout/words.ts';
import { bytesOf, MiB, same } from '../support/helpers.js';
import { bundle, instantiate } from '../support/instrument.js';

let code;
beforeAll(async () => (code = await bundle([], [])));

/** Two simulated threads on one pool. `interruptAt(kind, fn)` runs `fn` just before the first thread's next such step. */
function twoThreads(options) {
  const deadFlags = new Int32Array(new SharedArrayBuffer(16));
  let interruption;
  const step = (kind) => {
    if (interruption?.kind !== kind) return;
    const { fn } = interruption;
    interruption = undefined;
    fn();
  };
  const other = instantiate(code, 1, deadFlags).Pool.create(options);
  const pool = instantiate(code, 2, deadFlags, { step }).Pool.attach(other.buffer);
  return { pool, other, interruptAt: (kind, fn) => (interruption = { kind, fn }) };
}

/** The most bytes that `pool` has cached at any time while it frees `count` objects. */
function mostCached(pool, other, count) {
  let most = 0;
  for (const handle of Array.from({ length: count }, () => other.malloc(4096))) {
    pool.free(handle);
    most = Math.max(most, other.stats().classes.at(-1).objCached * 4096);
  }
  return most;
}

test("a thread cache's budget follows the free memory, down and up again", () => {
  const { pool, other } = twoThreads({ capacity: 4 * MiB });
  expect(mostCached(pool, other, 40)).toBe((4 * MiB) / 64);
  const filling = Array.from({ length: 900 }, () => other.malloc(4096));
  // The thread looks at the free memory at its next refill or trim.
  mostCached(pool, other, 20);
  expect(mostCached(pool, other, 40)).toBe((4 * MiB) / 256);
  pool.check();
  for (const handle of filling) other.free(handle);
  expect(mostCached(pool, other, 40)).toBe((4 * MiB) / 64);
  pool.check();
});

test('a thread with no share of the entries caches none', () => {
  const { pool, other } = twoThreads({ capacity: MiB, maxObjects: 1 });
  pool.free(pool.malloc(8));
  expect(other.tryMalloc(8)).toBeDefined();
});

test.each(['the pool', 'a scope'])('malloc in %s starts over if its slot is stolen before the commit', (where) => {
  const { pool, other, interruptAt } = twoThreads({ capacity: MiB });
  const owner = where === 'a scope' ? pool.openScope() : pool;
  pool.free(pool.malloc(1024));
  const recoveries = () => new Int32Array(pool.buffer)[Header.Recoveries];
  const before = recoveries();
  let pages;
  interruptAt('store', () => {
    // Only stealing the cached slot frees the last page.
    pages = Array.from({ length: 256 }, () => other.malloc(4096));
    other.free(pages.pop());
  });
  const handle = owner.malloc(1024);
  pool.write(handle, bytesOf(1, 1024));
  expect(same(other.read(handle), bytesOf(1, 1024))).toBe(true);
  expect(new Set(other.handles())).toEqual(new Set([...pages, handle]));
  expect(recoveries()).toBe(before);
  pool.check();
});

test('free stays sound if its handle comes to name a large object between the checks and the commit', () => {
  const { pool, other, interruptAt } = twoThreads({ capacity: 4 * MiB, maxObjectSize: MiB });
  const first = other.malloc(100);
  const nextInThatEntry = first + 2 ** 32;
  interruptAt('atomic store', () => {
    other.free(first);
    other.stats();
    expect(other.malloc(100_000)).toBe(nextInThatEntry);
  });
  pool.free(nextInThatEntry);
  pool.check();
  expect([pool.stats().objects, other.totalPages]).toEqual([0, 0]);
});
