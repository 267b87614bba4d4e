import assert from 'node:assert/strict';
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import { bytesOf, codeOf, MiB, same, SEED, seeded } from '../support/helpers.js';

afterEach(() => vi.useRealTimers());

describe('maxMemory', () => {
  test.each([{}, { policy: 'frequency', dictionary: 'auto' }, { pageSize: 65536, maxEntries: 10 }])(
    'bounds the whole buffer: %j',
    (options) => {
      for (const maxMemory of [MiB, 5_000_001, 64 * MiB, 1024 * MiB]) {
        const { buffer, pool } = SharedCache.create({ maxMemory, ...options });
        expect(buffer.byteLength).toBeLessThanOrEqual(maxMemory);
        expect(buffer.byteLength).toBeGreaterThan(maxMemory - 3 * pool.pageSize);
        if (maxMemory > MiB) expect(pool.capacity).toBeGreaterThan(0.6 * maxMemory);
      }
    },
  );

  test('sets the default of maxEntries', () => {
    const cache = SharedCache.create({ maxMemory: 192 * 10_000 });
    for (let i = 0; i < 11_000; i++) cache.set(`${i}`, '');
    expect(cache.size).toBe(10_000);
  });

  test.each([
    {},
    { capacity: MiB, maxMemory: MiB },
    { maxMemory: 1000 },
    { maxMemory: '1' },
    { maxMemory: NaN },
    { capacity: MiB, policy: 'lfu' },
  ])('%j is refused', (options) => {
    expect(codeOf(() => SharedCache.create(options))).toBe('ERR_ZS_INVALID_ARGUMENT');
  });
});

test('a cache of 1 MiB with mixed sizes is at least half values', () => {
  const cache = SharedCache.create({ capacity: MiB });
  const draw = seeded(1);
  for (let i = 0; i < 3000; i++) cache.set(`user:${i}`, bytesOf(i, 50 + draw(3000)));
  expect(cache.stats().mmStat.orig_data_size).toBeGreaterThan(MiB / 2);
});

test(`no write does more than a small share of the work, through size shifts and mass expiry (SEED=${SEED})`, () => {
  vi.useFakeTimers({ toFake: ['Date'] });
  const cache = SharedCache.create({ capacity: 32 * MiB });
  const draw = seeded(SEED);
  const { compareExchange } = Atomics;
  let [steps, most] = [0, 0];
  // Each eviction, each expiry and each batch of moves takes a lock.
  Atomics.compareExchange = (...args) => (steps++, compareExchange(...args));
  try {
    for (const size of [100, 1000, 40, 3000]) {
      const value = bytesOf(size, size);
      for (let i = 0; i < (36 * MiB) / (size + 60); i++, steps = 0) {
        cache.set(`${size}:${i}`, value, { ttlMs: size === 40 ? 1000 : Infinity });
        most = Math.max(most, steps);
        if (i % 4 === 0) cache.get(`${size}:${draw(i + 1)}`);
      }
      vi.setSystemTime(Date.now() + 1000);
    }
  } finally {
    Atomics.compareExchange = compareExchange;
  }
  expect(most).toBeLessThan(1500);
  expect(cache.stats().mmStat.orig_data_size).toBeGreaterThan(29 * MiB);
  expect(cache.stats().mmStat.pages_compacted).toBeGreaterThan(0);
  cache.check();
});

test.each(['evict', 'throw'])("an idle thread's credits cost no entry, with whenFull: %s", async (whenFull) => {
  const cache = SharedCache.create({ capacity: 2 ** 20, maxEntries: 1000, whenFull });
  const worker = new Worker(
    `const { workerData, parentPort } = require('node:worker_threads');
    import('zsmalloc/cache').then(({ SharedCache }) => {
      SharedCache.attach(workerData).set('first', 'v');
      parentPort.on('message', () => {}).postMessage('idle');
    });`,
    { eval: true, workerData: cache.buffer },
  );
  await once(worker, 'message');
  for (let i = 1; i < 1000; i++) cache.set(`key ${i}`, 'v');
  expect(cache.stats()).toMatchObject({ entries: 1000, evictions: 0 });
  cache.check();
  await worker.terminate();
});

test('size counts as of its start, however fast the clock runs', () => {
  vi.useFakeTimers({ toFake: ['Date'], now: 1000 });
  const cache = SharedCache.create({ capacity: 8 * MiB });
  for (let i = 1; i <= 50_000; i++) cache.set(`${i}`, '', { ttlMs: i });
  let now = 1000 + 20_000;
  Date.now = () => now++;
  expect(cache.size).toBe(30_000);
  cache.check();
});

test('the one entry that has expired goes before any is evicted, and writes remove the rest', () => {
  vi.useFakeTimers({ toFake: ['Date'] });
  const cache = SharedCache.create({ capacity: 8 * MiB, maxEntries: 40_000 });
  for (let i = 0; i < 40_000; i++) cache.set(`${i}`, '', { ttlMs: i === 777 ? 10 : 100 });
  vi.setSystemTime(Date.now() + 10);
  expect(cache.set('new', '').stats()).toMatchObject({ evictions: 0, expirations: 1 });
  vi.setSystemTime(Date.now() + 90);
  for (let i = 0; i < 1000; i++) cache.set('new', '');
  expect(cache.pool.stats().objects).toBe(1);
});

describe("policy: 'frequency'", () => {
  const request = (cache, key) => cache.get(key) !== undefined || void cache.set(key, '');
  const pass = (cache, prefix, count) =>
    Array.from({ length: count }, (_, i) => request(cache, prefix + i)).filter(Boolean).length / count;

  test('keeps what is used again through a scan, which LRU does not', () => {
    const hits = ['lru', 'frequency'].map((policy) => {
      const cache = SharedCache.create({ capacity: 8 * MiB, maxEntries: 2000, policy });
      for (let i = 0; i < 4; i++) pass(cache, 'hot', 1000);
      pass(cache, 'scan', 20_000);
      cache.check();
      return pass(cache, 'hot', 1000);
    });
    expect(hits[0]).toBe(0);
    expect(hits[1]).toBeGreaterThan(0.9);
  });

  test.each([
    { maxEntries: 10_000, capacity: 64 * MiB },
    { capacity: 80 * 4096, maxEntries: 1e6 },
  ])('takes up a new working set by its third pass: %j', (options) => {
    const cache = SharedCache.create({ policy: 'frequency', ...options });
    for (let i = 0; i < 4; i++) pass(cache, 'old', 12_000);
    const half = cache.size >> 1;
    expect([1, 2, 3].map(() => pass(cache, 'new', half))[2]).toBeGreaterThan(0.9);
  });
});

describe('a dictionary', () => {
  const row = (i) =>
    JSON.stringify({
      name: `Town ${(i * 7919) % 1000}`,
      country: ['GB', 'FR'][i % 2],
      population: i * 31,
      timezone: 'Europe/London',
    });
  const samples = Array.from({ length: 1000 }, (_, i) => row(i + 5000));

  test.each([
    ['samples', samples],
    ['auto', 'auto'],
  ])('of %s makes small values compress, for every reader', (_, dictionary) => {
    const cache = SharedCache.create({ capacity: 4 * MiB, dictionary });
    const others = [1, 2, 3, 4, 5].map((i) =>
      SharedCache.create({ capacity: MiB, dictionary: [bytesOf(i, 300)] }).set('k', bytesOf(i, 300)),
    );
    for (let i = 0; i < 5000; i++) cache.set(`${i}`, row(i));
    const { compr_data_size, orig_data_size } = cache.stats().mmStat;
    expect(compr_data_size / orig_data_size).toBeLessThan(0.45);
    const copy = new SharedArrayBuffer(cache.buffer.byteLength);
    new Uint8Array(copy).set(new Uint8Array(cache.buffer));
    const fresh = SharedCache.attach(copy);
    for (let i = 0; i < 5000; i++) {
      assert(fresh.getString(`${i}`) === row(i) && Buffer.from(cache.get(`${i}`)).toString() === row(i));
      assert(same(others[i % 5].get('k'), bytesOf(1 + (i % 5), 300)));
    }
    for (const size of [0, 19, 20, 4096, 4097, 20_000])
      expect(cache.set('k', row(1).padEnd(size, row(2)).slice(0, size)).getString('k').length).toBe(size);
    cache.check();
  });

  test.each([
    { dictionary: 'yes' },
    { dictionary: [1] },
    { dictionary: bytesOf(1, 9) },
    { dictionary: 'auto', compression: 'none' },
  ])('%j is refused', (options) => {
    expect(codeOf(() => SharedCache.create({ capacity: MiB, ...options }))).toBe('ERR_ZS_INVALID_ARGUMENT');
  });
});
