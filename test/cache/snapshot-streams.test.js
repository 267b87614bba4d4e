import { expect, test, vi } from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import { bytesOf, inProcess, MiB, same } from '../support/helpers.js';

const create = (capacity) => SharedCache.create({ capacity });
const fileOf = (cache) => Buffer.concat([...cache.dump()]);
const cut = (file, size) =>
  Array.from({ length: Math.ceil(file.length / size) }, (_, i) => file.subarray(i * size, (i + 1) * size));

test.each([1, 4097, MiB])('a value longer than the cache loads if it compresses, in chunks of %i', async (size) => {
  const sparse = new Uint8Array(70_001).fill(7, 30_000);
  sparse.set(bytesOf(2, 9000), 100);
  const file = fileOf(create(MiB).set('noise', bytesOf(1, 70_000)).set('sparse €', sparse).set('small', 'x'));
  const cache = create(64 * 1024);
  expect(await cache.load(cut(file, size))).toBe(2);
  expect([same(cache.get('sparse €'), sparse), cache.getString('small')]).toEqual([true, 'x']);
});

test.each([
  ['too large', 64 * 1024, Infinity],
  ['expired', MiB, 60_000],
])('an entry that is %s is still verified', async (_, capacity, ttlMs) => {
  const file = fileOf(create(MiB).set('key', bytesOf(1, 100_000), { ttlMs }));
  const clock = vi.spyOn(Date, 'now').mockReturnValue(Date.now() + 120_000);
  try {
    expect(await create(capacity).load(cut(file, 999))).toBe(0);
    await expect(create(capacity).load(file.subarray(0, 50_000))).rejects.toThrow('cut off, after 50000 bytes');
    file[90_000] ^= 1;
    await expect(create(capacity).load(cut(file, 999))).rejects.toThrow('damaged between bytes 36 and 100043');
  } finally {
    clock.mockRestore();
  }
});

test('an entry that is skipped is not held', () => {
  const { stdout, stderr } = inProcess(async ({ SharedCache: Cache, bytesOf: noise }) => {
    const value = Buffer.alloc(2 ** 25, noise(1, 2 ** 16));
    const results = [];
    const large = Cache.create({ capacity: 2 ** 26 }).set('key', value, { ttlMs: 1e6 });
    const chunks = [...large.dump()];
    for (const capacity of [2 ** 21, 2 ** 26]) {
      const cache = Cache.create({ capacity });
      let least = Infinity;
      let growth = 0;
      const parts = function* () {
        for (const chunk of chunks) {
          for (let at = 0; at < chunk.length; at += 2 ** 18) {
            const { arrayBuffers } = process.memoryUsage();
            least = Math.min(least, arrayBuffers);
            growth = Math.max(growth, arrayBuffers - least);
            yield chunk.subarray(at, at + 2 ** 18);
          }
        }
      };
      results.push(await cache.load(parts()), growth < 2 ** 23);
      const { now } = Date;
      Date.now = () => now() + 2e6;
    }
    console.log(...results);
  });
  expect(stdout + stderr).toBe('0 true 0 true\n');
});

test('a stream that is not iterable is read, and cancelled at a fault', async () => {
  const file = fileOf(create(MiB).set('key', 'value'));
  const cancel = vi.fn();
  const streamOf = (chunks) => {
    const pull = (controller) => (chunks.length > 0 ? controller.enqueue(chunks.shift()) : controller.close());
    return Object.assign(new ReadableStream({ pull, cancel }), { [Symbol.asyncIterator]: undefined });
  };
  const [sound, foreign] = [streamOf(cut(file, 7)), streamOf(cut(bytesOf(1, 1000), 20))];
  expect([await create(MiB).load(sound), sound.locked, cancel.mock.calls.length]).toEqual([1, false, 0]);
  await expect(create(MiB).load(foreign)).rejects.toMatchObject({ code: 'ERR_ZS_BAD_SNAPSHOT' });
  expect([foreign.locked, cancel.mock.calls.length]).toEqual([false, 1]);
  expect(await create(MiB).load(new Uint8Array(file).buffer)).toBe(1);
});
