import { totalmem } from 'node:os';
import { expect, test } from 'vitest';
import { inProcess } from '../support/helpers.js';

/** Runs `fn(lib)` in a process of its own, and returns what it printed as JSON. */
function measure(fn) {
  const { stdout, stderr } = inProcess(fn, ['--expose-gc']);
  expect(stderr).toBe('');
  return JSON.parse(stdout);
}

// Windows commits a whole buffer up front, and a small machine refuses one of this size.
const hasRoom = process.platform !== 'win32' && totalmem() > 17 * 2 ** 30;

test.runIf(hasRoom)('a pool of 16 GiB touches a few MiB, and offsets past 2 GiB and 4 GiB work', () => {
  const result = measure(({ Pool, bytesOf, same }) => {
    const before = process.memoryUsage.rss();
    const pool = Pool.create({ capacity: 2 ** 34, maxObjects: 2 ** 23 });
    const touched = process.memoryUsage.rss() - before;
    const kept = [];
    // `malloc` does not touch the pages, so they can all be taken. Objects lie across each GiB boundary.
    for (let page = pool.totalPages; page < 2 ** 22 - 64; page++) {
      if (page % 2 ** 18 < 2 ** 18 - 100) {
        pool.malloc(4096);
        continue;
      }
      for (let i = 0; i < (page < 2 ** 22 - 200 ? 300 : 20); i++) kept.push(pool.put(bytesOf(kept.length, 3000)));
      page = pool.totalPages + 63;
    }
    kept.forEach((handle, i) => i % 3 && pool.free(handle));
    const freed = pool.compact();
    const offsets = [];
    const isWhole = (handle, i) =>
      same(pool.read(handle), bytesOf(i, 3000)) &&
      pool.withMapped(handle, 'ro', (view) => offsets.push(view.byteOffset) && same(view, bytesOf(i, 3000)));
    const whole = kept.every((handle, i) => i % 3 || isWhole(handle, i));
    pool.check();
    console.log(JSON.stringify({ touched, freed, whole, highest: Math.max(...offsets) }));
  });
  expect(result.touched).toBeLessThan(8 * 2 ** 20);
  expect(result.whole).toBe(true);
  expect(result.freed).toBeGreaterThan(0);
  expect(result.highest).toBeGreaterThan(2 ** 33);
});

test('the library keeps alive no buffer that its users have dropped', () => {
  const alive = measure(async ({ Pool, SharedCache, startCompactor }) => {
    const uses = [
      (pool) => pool.map(pool.malloc(1)) && undefined,
      (pool) => pool.detach(),
      async (pool) => {
        const compactor = await startCompactor(pool);
        await compactor.stop();
        return compactor;
      },
    ];
    // A stopped compactor that is still referred to holds nothing either.
    const kept = (globalThis.kept = []);
    const buffers = [new WeakRef(SharedCache.create({ capacity: 2 ** 20 }).set('a', 'b').buffer)];
    const use = async (fn) => {
      const pool = Pool.create({ capacity: 2 ** 20 });
      kept.push(await fn(pool));
      buffers.push(new WeakRef(pool.buffer));
    };
    for (const fn of uses) await use(fn);
    await new Promise((resolve) => setTimeout(resolve, 10));
    globalThis.gc();
    console.log(JSON.stringify(buffers.map((weak) => weak.deref() !== undefined)));
  });
  expect(alive).toEqual([false, false, false, false]);
});

test('a thread whose Pools were collected gets its slot and its cached objects back', () => {
  const stats = measure(async ({ Pool }) => {
    const buffer = (() => {
      const pool = Pool.create({ capacity: 2 ** 24, maxThreads: 1 });
      pool.free(pool.malloc(100));
      return structuredClone(pool.buffer);
    })();
    await new Promise((resolve) => setTimeout(resolve, 10));
    globalThis.gc();
    console.log(JSON.stringify(Pool.attach(buffer).stats()));
  });
  expect(stats).toMatchObject({ threads: 1, pagesUsed: 0 });
});

test('a real stack overflow, at every depth of every call, does no harm', () => {
  const result = measure(({ Pool, SharedCache, bytesOf, same, fragment }) => {
    const pool = Pool.create({ capacity: 2 ** 21, lockTimeoutMs: 100, maxMappings: 2 });
    const cache = SharedCache.create({ capacity: 2 ** 18, lockTimeoutMs: 100, maxEntries: 20 });
    const model = fragment(pool, 200, 700);
    const [first] = model.keys();
    const bytes = bytesOf(1, 3000);
    const value = bytesOf(2, 9000);
    const made = new Float64Array(400);
    let count = 0;
    let keys = 0;
    const calls = [
      () => void (count < made.length && ((made[count] = pool.put(bytes)), count++)),
      () => void (count > 0 && (pool.free(made[count - 1]), count--)),
      () => pool.withMapped(first, 'rw', (view) => view.length),
      () => pool.read(first),
      () => pool.compact(),
      () => cache.set(`key ${keys++ % 30}`, value),
      () => cache.get(`key ${keys % 30}`),
    ];
    let overflows = 0;
    // Each call is tried with no stack left, then with one frame more, until it gets through.
    const dive = (call) => {
      try {
        dive(call);
      } catch (error) {
        if (!(error instanceof RangeError)) throw error;
        overflows++;
        call();
      }
    };
    for (let round = 0; round < 60; round++) {
      for (const call of [calls[0], ...calls])
        Reflect.apply(dive, undefined, [call, ...Array.from({ length: round % 12 })]);
      pool.check();
      cache.check();
    }
    const whole =
      [...model].every(([handle, expected]) => same(pool.read(handle), expected)) &&
      made.subarray(0, count).every((handle) => same(pool.read(handle), bytes)) &&
      [...cache.keys()].every((key) => same(cache.get(key), value));
    for (const handle of [...model.keys(), ...made.subarray(0, count)]) pool.free(handle);
    cache.clear();
    console.log(JSON.stringify({ overflows, whole, pages: pool.totalPages + cache.pool.totalPages }));
  });
  expect(result).toMatchObject({ whole: true, pages: 0 });
  expect(result.overflows).toBeGreaterThan(1000);
});
