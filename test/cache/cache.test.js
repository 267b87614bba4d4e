import assert from 'node:assert/strict';
import { inspect } from 'node:util';
import { runInNewContext } from 'node:vm';
import fc from 'fast-check';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { Pool } from 'zsmalloc';
import { SharedCache } from 'zsmalloc/cache';
import { bytesOf, codeOf, MiB, same, SEED, seeded, sharedWords, spawn } from '../support/helpers.js';

const small = (options) => SharedCache.create({ capacity: MiB, ...options });
const prose = (length) => Buffer.alloc(length, 'It is a compressible sort of text. ');

function stopClock() {
  vi.useFakeTimers({ toFake: ['Date'] });
  return (ms) => vi.setSystemTime(Date.now() + ms);
}
afterEach(() => vi.useRealTimers());

test('a cache behaves as a Map with expiry', () => {
  const advance = stopClock();
  const key = fc.oneof(
    fc.constantFrom('', 'a', 'b', 'é', '\ud800', '\ud801', 'k'.repeat(4096), '€'.repeat(4096)),
    fc.string(),
  );
  const length = fc.oneof(fc.nat(300), fc.integer({ min: 4000, max: 4200 }), fc.nat(20_000));
  const part = fc.tuple(
    fc.constantFrom(
      prose,
      (n) => bytesOf(n, n),
      (n) => Buffer.alloc(n, n % 3),
    ),
    length,
  );
  const value = fc.array(part, { maxLength: 3 }).map((parts) => Buffer.concat(parts.map(([make, n]) => make(n))));
  const name = fc.constantFrom('set', 'set', 'set', 'delete', 'update', 'wait', 'compact', 'clear');
  const step = fc.tuple(name, key, value, fc.constantFrom(Infinity, 10, 25));
  const options = fc.record({ compression: fc.constantFrom('lz4', 'none'), pageSize: fc.constantFrom(4096, 16384) });
  const property = fc.property(options, fc.array(step, { maxLength: 30, size: 'max' }), (settings, steps) => {
    const cache = SharedCache.create({ capacity: 16 * MiB, maxEntries: 40, whenFull: 'throw', ...settings });
    const model = new Map();
    const actions = {
      set: (k, v, ttlMs) => (cache.set(k, v, { ttlMs }), model.set(k, { v, until: Date.now() + ttlMs })),
      delete: (k) => assert.equal(cache.delete(k), model.delete(k)),
      update(k, v) {
        cache.update(k, (old) => (assert(same(old, model.get(k)?.v)), v));
        model.set(k, { v, until: model.get(k)?.until ?? Infinity });
      },
      wait: () => advance(10),
      compact: () => cache.pool.compact(),
      clear: (k) => k === 'a' && (cache.clear(), model.clear()),
    };
    for (const [action, ...args] of steps) {
      actions[action](...args);
      for (const [k, { until }] of model) if (until <= Date.now()) model.delete(k);
      assert(same(cache.get(args[0]), model.get(args[0])?.v) && cache.has(args[0]) === model.has(args[0]));
      assert.deepEqual([...cache.keys()].toSorted(), [...model.keys()].toSorted());
      cache.check();
    }
    for (const [k, { v }] of model) assert(same(cache.get(k), v));
    expect(cache.size).toBe(model.size);
    expect(cache.stats().mmStat.orig_data_size).toBe([...model.values()].reduce((sum, { v }) => sum + v.length, 0));
    cache.clear();
    expect(cache.pool.totalPages).toBe(0);
  });
  fc.assert(property, { seed: SEED, numRuns: 100 });
});

describe('values', () => {
  test('strings come back as they went in', () => {
    const cache = small();
    for (const text of ['', '\ufeffmark', 'näive \u{1f600}', '€'.repeat(50_000)])
      expect(cache.set('k', text).getString('k')).toBe(text);
    expect([...cache.set('k', 'é').get('k')]).toEqual([0xc3, 0xa9]);
  });

  test("a small Buffer and another realm's array store just their own bytes", () => {
    const cache = small().set('buffer', Buffer.from('abc')).set('realm', runInNewContext('Uint8Array.of(97)'));
    expect([cache.getString('buffer'), cache.get('buffer').buffer.byteLength, cache.getString('realm')]).toEqual([
      'abc',
      3,
      'a',
    ]);
  });

  test('getInto gives the length, and copies only what fits', () => {
    const cache = small().set('k', 'abc');
    const [short, long] = [new Uint8Array(2), new Uint8Array(4).fill(9)];
    expect([cache.getInto('k', short), cache.getInto('k', long), cache.getInto('other', long)]).toEqual([
      3,
      3,
      undefined,
    ]);
    expect([...short, ...long]).toEqual([0, 0, 97, 98, 99, 9]);
    expect(cache.stats()).toMatchObject({ entries: 1, hits: 2, misses: 1 });
  });

  test('64 MiB is the limit', () => {
    const cache = SharedCache.create({ capacity: 80 * MiB });
    const value = Buffer.alloc(64 * MiB + 1, bytesOf(1, 5003));
    expect(codeOf(() => cache.set('k', value))).toBe('ERR_ZS_TOO_LARGE');
    expect(value.subarray(1).equals(cache.set('k', value.subarray(1)).get('k'))).toBe(true);
  });

  test('mm_stat counts compressed, same-filled and incompressible pages as zram does', () => {
    const cache = small();
    const mmStat = () => cache.stats().mmStat;
    cache.set('k', Buffer.alloc(32 * MiB, 'eight by'));
    expect(mmStat()).toMatchObject({ orig_data_size: 32 * MiB, compr_data_size: 0, same_pages: 8192, mem_limit: MiB });
    expect(cache.pool.stats().bytesStored).toBeLessThan(64);
    cache.set('k', bytesOf(1, 8192));
    expect(mmStat()).toMatchObject({ compr_data_size: 8192, same_pages: 0, huge_pages: 2, huge_pages_since: 2 });
    cache.set('k', prose(4096));
    expect(mmStat()).toMatchObject({ orig_data_size: 4096, huge_pages: 0, huge_pages_since: 2 });
    expect(mmStat().compr_data_size).toBeLessThan(200);
    expect(small({ compression: 'none' }).set('k', prose(4096)).stats().mmStat.compr_data_size).toBe(4096);
  });

  test('bad input gets its code and changes nothing', () => {
    const cache = small().set('k', 'old');
    const calls = [
      ...[{ compression: 'zstd' }, { whenFull: 1 }, { ttlMs: 0 }, { maxEntries: 0 }, { ttl: 1 }].map(
        (bad) => () => small(bad),
      ),
      ...[undefined, null, 5, {}, 'lone \ud800'].map((value) => () => cache.set('k', value)),
      ...[{ ttlMs: -1 }, { ttlMs: NaN }, { ttl: 5 }, 5].map((options) => () => cache.set('k', 'new', options)),
      ...['get', 'getString', 'has', 'delete'].map((method) => () => cache[method](5)),
      () => cache.getInto('k', []),
      () => cache.update('k'),
      () => cache.update('k', async () => 'new'),
    ];
    for (const call of calls) expect(codeOf(call)).toBe('ERR_ZS_INVALID_ARGUMENT');
    expect(codeOf(() => cache.set('k'.repeat(4097), ''))).toBe('ERR_ZS_TOO_LARGE');
    expect(codeOf(() => cache.set('k', bytesOf(1, MiB)))).toBe('ERR_ZS_TOO_LARGE');
    expect(codeOf(() => SharedCache.attach(Pool.create({ capacity: MiB }).buffer))).toBe('ERR_ZS_BAD_BUFFER');
    expect([cache.getString('k'), cache.stats().evictions]).toEqual(['old', 0]);
    cache.detach();
    expect(codeOf(() => cache.get('k'))).toBe('ERR_ZS_CLOSED');
  });

  test("update's function may use the cache, and runs again if the value changed", () => {
    const cache = small().set('k', 'a');
    const seen = [];
    cache.update('k', (old) => {
      if (seen.push(old[0]) === 1) cache.set('k', 'b');
      return `${cache.set('other', 'c').getString('other')}d`;
    });
    expect([seen, cache.getString('k')]).toEqual([[97, 98], 'cd']);
    cache.update('k', () => undefined);
    expect([...cache.keys()]).toEqual(['other']);
  });
});

test('console.log shows the main figures, and new points to create', () => {
  expect(inspect(small({ name: 'pages' }).set('a', 'b'))).toMatch(/^SharedCache {.*name: 'pages'.*entries: 1,/s);
  expect(() => new SharedCache({ capacity: MiB })).toThrow('SharedCache.create(options)');
});

test("a callback that works on this cache and another leaves the call's own key and value alone", () => {
  const [cache, other] = [small().set('k', prose(9000)), small()];
  cache.update('k', (old) => {
    for (const busy of [cache, other]) busy.set('x'.repeat(50), bytesOf(1, 200_000)).update('y', () => busy.get('k'));
    return Buffer.concat([old, old]);
  });
  expect(same(cache.get('k'), Buffer.concat([prose(9000), prose(9000)]))).toBe(true);
  expect([...other.keys()]).toEqual(['x'.repeat(50)]);
});

describe('a full cache', () => {
  test.each([{ maxEntries: 200 }, {}])("with 'throw' keeps the old value: %j", (options) => {
    const cache = small({ whenFull: 'throw', ...options });
    let count = 0;
    while (codeOf(() => cache.set(`k${count}`, bytesOf(count, 1000))) === 'no error') count++;
    expect(count).toBeGreaterThanOrEqual(options.maxEntries ?? 1000);
    expect(codeOf(() => cache.set('k0', bytesOf(1, 900_000)))).toBe('ERR_ZS_OUT_OF_MEMORY');
    expect([cache.size, same(cache.get('k0'), bytesOf(0, 1000))]).toEqual([count, true]);
    cache.delete('k1');
    expect(cache.set('again', bytesOf(1, 1000)).size).toBe(count);
    cache.check();
  });

  test.each([{ maxEntries: 900 }, {}])('removes expired entries first, then cold ones: %j', (options) => {
    const advance = stopClock();
    const cache = small(options);
    const fill = (prefix, count, ttlMs) => {
      for (let i = 0; i < count; i++) cache.set(prefix + i, bytesOf(i, 1000), { ttlMs });
    };
    fill('cold', 450);
    fill('brief', 450, 50);
    advance(50);
    fill('new', 450);
    expect(cache.stats()).toMatchObject({ entries: 900, evictions: 0, expirations: 450 });
    for (let i = 0; i < 50; i++) cache.get(`cold${i}`);
    for (let i = 0; i < 5000; i++) {
      assert(cache.get(`cold${i % 50}`));
      cache.set(`stream${i}`, bytesOf(i, 1000));
    }
    expect([cache.has('cold0'), cache.has('cold400'), cache.has('stream4999')]).toEqual([true, false, true]);
  });

  test.each([
    [{ maxEntries: 3 }, 'Raise maxEntries'],
    [{ maxObjects: 50 }, 'Raise maxObjects'],
    [{}, 'Raise capacity'],
  ])('names the limit that was hit: %j', (options, advice) => {
    const cache = small({ whenFull: 'throw', ...options });
    expect(() => {
      for (let i = 0; i < 200; i++) cache.set(`k${i}`, bytesOf(i, 9000));
    }).toThrow(advice);
  });

  test('stays over 80% full of values while their sizes shift', () => {
    const cache = SharedCache.create({ capacity: 8 * MiB, compression: 'none' });
    const draw = seeded(SEED);
    for (const size of [240, 492, 3000, 9000, 200]) {
      const value = bytesOf(size, size);
      for (let i = 0; i < (12 * MiB) / size; i++) {
        cache.set(`${size}:${i}`, value);
        cache.get(`${size}:${draw(i + 1)}`);
      }
      expect(cache.stats().mmStat.orig_data_size / (8 * MiB), `size ${size}, SEED=${SEED}`).toBeGreaterThan(0.8);
    }
    cache.check();
  });

  test('after months of expiry and replacement, memory follows the live bytes', () => {
    const advance = stopClock();
    const cache = SharedCache.create({ capacity: 4 * MiB, ttlMs: 86_400_000 });
    const overheads = [];
    for (let day = 0; day < 120; day++) {
      for (let i = 0; i < 1500; i++) cache.set(`${day % 7}:${i % 1000}`, bytesOf(i, 200 + ((day * 311) % 1500)));
      overheads.push(cache.pool.stats().metadataBytes);
      advance(86_400_000);
    }
    expect(cache.stats()).toMatchObject({ entries: 0, evictions: 0, mmStat: { mem_used_total: 0 } });
    expect(Math.max(...overheads)).toBeLessThan(256 * 1024);
  });
});

describe('threads', () => {
  test('updates are not lost, values are whole, and steady keys are listed once', async () => {
    const cache = SharedCache.create({ capacity: 8 * MiB });
    const work = ({ SharedCache, bytesOf, same }, { buffer, arrived }) => {
      const cache = SharedCache.attach(buffer);
      const values = [1, 2, 3].map((i) => bytesOf(i, i * 7000));
      for (Atomics.add(arrived, 0, 1); Atomics.load(arrived, 0) < 4;);
      for (let i = 0; i < 2000; i++) {
        cache.update('count', (old) => String(Number(Buffer.from(old ?? '0')) + 1));
        const value = cache.set('big', values[i % 3]).get('big');
        if (!values.some((whole) => same(whole, value))) return 'torn';
        if (i % 200 === 0 && [...cache.keys()].toSorted().join() !== 'big,count') return 'keys';
      }
      return 'fine';
    };
    const data = { buffer: cache.buffer, arrived: sharedWords(1) };
    expect(await Promise.all([0, 1, 2, 3].map(() => spawn(work, data).result))).toEqual([
      'fine',
      'fine',
      'fine',
      'fine',
    ]);
    expect(cache.getString('count')).toBe('8000');
  });

  test('two writers whose values each take most of the cache both succeed', async () => {
    const cache = small();
    const work = ({ SharedCache, bytesOf }, { buffer, key }) => {
      const [cache, value] = [SharedCache.attach(buffer), bytesOf(1, 700_000)];
      for (let i = 0; i < 100; i++) cache.set(key, value);
      cache.detach();
    };
    await Promise.all(['a', 'b'].map((key) => spawn(work, { buffer: cache.buffer, key }).result));
    expect(cache.size).toBe(1);
  });

  test('an idle thread holds no pages of a small cache', async () => {
    const cache = small();
    const idle = ({ SharedCache, bytesOf }, buffer, post) => {
      const cache = SharedCache.attach(buffer);
      for (let size = 1; size < 400; size += 16) cache.set('k', bytesOf(size, size)).delete('k');
      post();
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
    };
    await spawn(idle, cache.buffer).next();
    expect(cache.set('k', bytesOf(1, 1_000_000)).size).toBe(1);
  });

  test('all threads expire an entry by one clock', async () => {
    const cache = small().set('brief', 'x', { ttlMs: 1 }).set('lasting', 'x', { ttlMs: 3_600_000 });
    const look = ({ SharedCache }, buffer) => [...SharedCache.attach(buffer).keys()];
    // As in a browser, where each worker's own clock starts anew.
    const before = 'performance.now = () => 0;';
    expect(await spawn(look, cache.buffer, { before }).result).toEqual(['lasting']);
  });
});
