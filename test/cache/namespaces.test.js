import { deserialize, serialize } from 'node:v8';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import { bytesOf, codeOf, MiB, sharedWords, spawn } from '../support/helpers.js';

const create = (options) => SharedCache.create({ capacity: MiB, ...options });
const stopClock = () => (vi.useFakeTimers({ toFake: ['Date'] }), (ms) => vi.setSystemTime(Date.now() + ms));
afterEach(() => vi.useRealTimers());

describe('prefixes', () => {
  const long = 'x'.repeat(4000);
  const KEYS = [
    '',
    'user',
    'user:1',
    'user:€',
    'use',
    'é:1',
    'é€',
    '€1',
    '\ud800a',
    `${long}a`,
    `${long}€`,
    `€${long}`,
  ];

  test.each(
    ['', 'user', 'user:', 'é', '€', '\ud800', long, `€${long}`, long + long, 'none'].map((prefix, i) => [i, prefix]),
  )('number %i finds just its keys', (_, prefix) => {
    const cache = create();
    KEYS.forEach((key, i) => cache.set(key, bytesOf(i, i * 900)));
    const wanted = KEYS.filter((key) => key.startsWith(prefix));
    expect([...cache.keys(prefix)].toSorted()).toEqual(wanted.toSorted());
    expect(new Map(cache.entries(prefix))).toEqual(
      new Map(wanted.map((key) => [key, bytesOf(KEYS.indexOf(key), KEYS.indexOf(key) * 900)])),
    );
    expect([cache.deletePrefix(prefix), [...cache].length]).toEqual([wanted.length, KEYS.length - wanted.length]);
    expect(cache.stats()).toMatchObject({ hits: 0, misses: 0 });
    cache.check();
  });

  test('what has expired is not listed or counted, and a prefix must be a string', () => {
    const advance = stopClock();
    const cache = create().set('a1', 'x', { ttlMs: 5 }).set('a2', 'x');
    advance(5);
    expect([[...cache.entries('a')].length, cache.deletePrefix('a')]).toEqual([1, 1]);
    for (const call of [
      () => cache.deletePrefix(),
      () => cache.keys(1),
      () => cache.entries(null),
      () => cache.namespace(),
    ])
      expect(codeOf(call)).toBe('ERR_ZS_INVALID_ARGUMENT');
  });
});

describe('update', () => {
  test("its lifetime is for the entry that it creates, so a rate limit's window ends", () => {
    const advance = stopClock();
    const cache = create();
    const counts = cache.namespace('n:', { ttlMs: 100 });
    const step = () => (
      counts.update('k', (old = 0) => old + 1),
      cache.update('raw', () => 'x', { ttlMs: 70 }),
      advance(40)
    );
    const seen = [1, 2, 3, 4].map(
      () => (step(), [counts.get('k'), cache.remainingTtlMs('n:k'), cache.remainingTtlMs('raw')]),
    );
    expect(seen).toEqual([
      [1, 60, 30],
      [2, 20, undefined],
      [undefined, undefined, 30],
      [1, 60, undefined],
    ]);
    expect(cache.set('lasting', '').remainingTtlMs('lasting')).toBe(Infinity);
  });

  test('a function that always changes its own key gets a coded error', () => {
    const cache = create();
    let count = 0;
    expect(() => cache.update('k', () => (cache.set('k', String(count++)), 'x'))).toThrow(/changes key "k" itself/);
    expect(codeOf(() => cache.update('k', (old) => (old ? cache.delete('k') : cache.set('k', ''), 'x')))).toBe(
      'ERR_ZS_INVALID_ARGUMENT',
    );
  });
});

describe.each([0, 2])('a namespace with %i local entries', (localEntries) => {
  test.each([
    ['json', [{ a: [1, null] }, null, 0, '', '\ud800']],
    ['string', ['', '€']],
    ['bytes', [bytesOf(1, 9000), new Uint8Array(0)]],
    [{ encode: serialize, decode: deserialize }, [new Map([[1n, new Date(5)]])]],
  ])('keeps values, as %s', (encoding, values) => {
    const cache = create().set('outside', 'x');
    const view = cache.namespace('v:', { encoding, localEntries });
    values.forEach((value, i) => view.set(`${i}`, value));
    for (const _ of [1, 2]) expect(values.map((__, i) => view.get(`${i}`))).toEqual(values);
    expect(new Map(view.entries())).toEqual(new Map(values.map((value, i) => [`${i}`, value])));
    expect([[...view.keys('0')], cache.has('v:0'), view.has('0'), view.delete('0'), view.get('0')]).toEqual([
      ['0'],
      true,
      true,
      true,
      undefined,
    ]);
    view.clear();
    expect([[...cache.keys()], view.get('1')]).toEqual([['outside'], undefined]);
  });

  test('a value that cannot be encoded or decoded gets an error that names its key', () => {
    const cache = create().set('v:k', '{');
    const cycle = {};
    cycle.self = cycle;
    const viewOf = (encoding) => cache.namespace('v:', { encoding, localEntries });
    const calls = [
      ...[undefined, 1n, cycle, () => {}, Promise.resolve()].map((value) => () => viewOf().set('k', value)),
      ...[1, '\ud800'].map((value) => () => viewOf('string').set('k', value)),
      () => viewOf('bytes').set('k', 'text'),
      () => viewOf({ encode: () => 1, decode() {} }).set('k', 1),
      () => viewOf().get('k'),
      () => viewOf().update('k', () => 1),
      () => [...viewOf().entries()],
    ];
    for (const call of calls)
      expect(call).toThrow(
        expect.objectContaining({ code: 'ERR_ZS_INVALID_ARGUMENT', message: expect.stringContaining('"v:k"') }),
      );
    for (const call of [() => viewOf('yaml'), () => viewOf().get(1), () => cache.namespace('', { localEntries: -1 })])
      expect(codeOf(call)).toBe('ERR_ZS_INVALID_ARGUMENT');
    expect(cache.getString('v:k')).toBe('{');
  });

  test('a codec may call the cache', () => {
    const cache = create();
    const meddle = () => cache.set('other', bytesOf(1, 200_000)).get('other');
    const view = cache.namespace('', {
      localEntries,
      encoding: { encode: (n) => (meddle(), `${n}`), decode: (bytes) => (meddle(), Number(Buffer.from(bytes))) },
    });
    view.set('k', 1).update('k', (old) => old + 1);
    expect([view.get('k'), view.set('k', 3).get('k')]).toEqual([2, 3]);
  });
});

describe('local entries', () => {
  test('a hit is the same frozen object, counts as a hit and a use, and expires', () => {
    const advance = stopClock();
    const cache = create({ maxEntries: 50 });
    const view = cache.namespace('', { localEntries: 1, ttlMs: 10 }).set('hot', { list: [{}] });
    const first = view.get('hot');
    for (let i = 0; i < 500; i++) expect((cache.set(`cold ${i}`, ''), view.get('hot'))).toBe(first);
    expect([Object.isFrozen(first.list[0]), cache.stats().hits]).toEqual([true, 501]);
    view.update('hot', (old) => (old.list.push(1), old));
    expect(view.get('hot').list).toEqual([{}, 1]);
    advance(10);
    expect(view.get('hot')).toBeUndefined();
    cache.detach();
    expect(codeOf(() => view.get('hot'))).toBe('ERR_ZS_CLOSED');
  });

  test("a copy is not trusted when its entry's generation has come round", () => {
    const cache = create({ capacity: 64 * MiB });
    const view = cache.namespace('', { localEntries: 1 }).set('k', 1);
    const [handle] = cache.pool.handles();
    const value = Buffer.from('2');
    expect(view.get('k')).toBe(1);
    do cache.delete('k');
    while (!cache.set('k', value).pool.has(handle));
    expect(view.get('k')).toBe(2);
  });

  test('a value is never older than a set that has returned in another thread', async () => {
    const cache = create({ capacity: 64 * MiB });
    const view = cache.namespace('', { localEntries: 4 }).set('k', 0);
    const written = sharedWords(1);
    const write = (lib, data) => {
      const own = lib.SharedCache.attach(data.buffer).namespace('');
      for (let i = 1; i <= 100_000; i++) Atomics.store(data.written, 0, own.set('k', i) && i);
    };
    spawn(write, { buffer: cache.buffer, written });
    let stale = 0;
    for (let known = 0; known < 100_000;) if ((known = Atomics.load(written, 0)) > view.get('k')) stale++;
    expect(stale).toBe(0);
  });
});

test('clear with a prefix, and dump with a file, are refused with the call to use', () => {
  const cache = create();
  const users = cache.namespace('user:').set('ada:1', 1).set('bob:1', 2);
  expect(() => users.clear('ada:')).toThrow('cache.deletePrefix("user:ada:")');
  expect(() => cache.dump('file')).toThrow('createWriteStream');
  expect(cache.size).toBe(2);
});

test('a value that can never fit is told how many bytes there are', () => {
  const cache = SharedCache.create({ maxMemory: MiB, compression: 'none' });
  expect(() => cache.set('key', bytesOf(1, MiB))).toThrow(new RegExp(`${cache.pool.capacity} bytes .* maxMemory`));
});
