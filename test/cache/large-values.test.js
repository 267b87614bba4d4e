import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import library from 'lz4-napi';
import { expect, test } from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import { bytesOf, MiB, same, SEED, seeded } from '../support/helpers.js';

const text = readFileSync(new URL('../runtimes/package-lock.json', import.meta.url));
const repeated = (unit, length) => Buffer.alloc(length, unit);

const part = fc.oneof(
  fc.tuple(fc.nat(3), fc.nat(70_000)).map(([seed, length]) => bytesOf(seed, length)),
  fc.tuple(fc.nat(1), fc.nat(70_000)).map(([byte, length]) => repeated(byte, length)),
  fc.tuple(fc.nat(20_000), fc.nat(70_000)).map(([start, length]) => text.subarray(start, start + length)),
);

test.each([{}, { capacity: 4 * MiB }, { compression: 'none' }, { pageSize: 65536 }])(
  `any mix of noise, runs and text comes back whole: %j (SEED=${SEED})`,
  (options) => {
    const cache = SharedCache.create({ capacity: 8 * MiB, ...options });
    const roundTrip = (parts, key, offset) => {
      const value = Buffer.concat(parts);
      const target = new Uint8Array(offset + value.length + 1).fill(9);
      cache.set(key, value);
      expect(cache.getInto(key, target.subarray(offset))).toBe(value.length);
      expect(same(target.subarray(offset, -1), value) && same(cache.get(key), value)).toBe(true);
      expect(target.at(-1)).toBe(9);
    };
    const key = fc.constantFrom('k', 'k'.repeat(4076), 'k'.repeat(4088), '€'.repeat(4096));
    const parts = fc.array(part, { maxLength: 24, size: 'max' });
    fc.assert(fc.property(parts, key, fc.nat(7), roundTrip), { seed: SEED, numRuns: 20 });
    for (const long of ['k', 'k'.repeat(4076), 'k'.repeat(4088), '€'.repeat(4096)])
      roundTrip([bytesOf(1, 70_001)], long, 3);
    cache.check();
  },
);

test('getInto leaves a target that is too short alone, and counts a hit', () => {
  const cache = SharedCache.create({ capacity: MiB }).set('key', bytesOf(1, 70_000));
  const target = new Uint8Array(69_999);
  expect(cache.getInto('key', target)).toBe(70_000);
  expect([target.some(Boolean), cache.stats().hits]).toEqual([false, 1]);
});

test.each([
  ['64 KiB of text', text.subarray(0, 65536)],
  ['a whole file', text],
  ['noise that repeats every 20,000 bytes', repeated(bytesOf(1, 20_000), 100_000)],
])('%s takes about what LZ4 makes of the whole', (_, value) => {
  const cache = SharedCache.create({ capacity: 4 * MiB }).set('key', value);
  expect(cache.pool.stats().bytesStored).toBeLessThan(1.15 * library.compressSync(value).length);
});

test.each(['evict', 'throw'])(
  `long and short values share a full cache, with whenFull: %s (SEED=${SEED})`,
  (whenFull) => {
    const cache = SharedCache.create({ capacity: 8 * MiB, compression: 'none', whenFull });
    const [draw, noise] = [seeded(SEED), bytesOf(1, 300_000)];
    const sizes = new Map();
    for (let i = 0; i < 3000; i++) {
      const [key, size] = [`${draw(1500)}`, draw(draw(10) === 0 ? noise.length : 3000)];
      try {
        cache.set(key, noise.subarray(0, size));
        sizes.set(key, size);
      } catch (error) {
        expect([whenFull, error.code]).toEqual(['throw', 'ERR_ZS_OUT_OF_MEMORY']);
      }
    }
    for (const [key, value] of cache) expect(same(value, noise.subarray(0, sizes.get(key)))).toBe(true);
    expect(cache.stats().mmStat.orig_data_size).toBeGreaterThan(5 * MiB);
    cache.check();
  },
);

test('a match is never further back than a block can say', () => {
  const cache = SharedCache.create({ capacity: 4 * MiB });
  for (const period of [65_535, 65_536, 65_537]) {
    const unit = Buffer.concat([bytesOf(1, 100), repeated('abc', period - 100)]);
    const value = repeated(unit, MiB);
    expect(same(cache.set('key', value).get('key'), value)).toBe(true);
  }
});

test('a value that fits only because its pages refer to each other loads from a snapshot', async () => {
  const value = repeated(bytesOf(1, 20_000), 3 * MiB);
  const create = () => SharedCache.create({ capacity: 256 * 1024 });
  const cache = create();
  expect(await cache.load(create().set('key', value).dump())).toBe(1);
  expect(same(cache.get('key'), value)).toBe(true);
});
