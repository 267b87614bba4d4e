import { createCache } from 'cache-manager';
import { Cacheable } from 'cacheable';
import { Keyv } from 'keyv';
import { expect, test } from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import { KeyvSharedCache } from 'zsmalloc/keyv';
import { bytesOf, codeOf, MiB } from '../support/helpers.js';

const keyvOn = (cache, options) => new Keyv({ store: new KeyvSharedCache(cache), ...options });

test("Keyv 5's lifetimes reach the cache, and clear removes one namespace", async () => {
  const cache = SharedCache.create({ capacity: MiB }).set('a:own', 'x');
  const [one, other] = ['a', 'a::b'].map((namespace) => keyvOn(cache, { namespace }));
  await one.setMany([
    { key: 'brief', value: 1, ttl: 60_000 },
    { key: 'past', value: 1, ttl: -1 },
  ]);
  await other.set('k', Buffer.from('bytes'));
  expect([cache.size, Math.round(cache.remainingTtlMs('a::a:brief') / 60_000)]).toEqual([3, 1]);
  await one.clear();
  expect([cache.size, await other.get('k'), await other.delete(['k', 'absent'])]).toEqual([
    2,
    Buffer.from('bytes'),
    false,
  ]);
});

test('what is no cache, or no text, is refused', async () => {
  expect(codeOf(() => new KeyvSharedCache({}))).toBe('ERR_ZS_INVALID_ARGUMENT');
  const store = new KeyvSharedCache(SharedCache.create({ capacity: MiB }));
  await expect(store.set('k', {})).rejects.toMatchObject({ code: 'ERR_ZS_INVALID_ARGUMENT' });
});

test.each([
  ['cacheable', (cache) => new Cacheable({ primary: keyvOn(cache) })],
  ['cacheable with the bare store', (cache) => new Cacheable({ primary: new KeyvSharedCache(cache) })],
  ['cache-manager', (cache) => createCache({ stores: [keyvOn(cache)] })],
])('two of %s share one cache', async (_, make) => {
  const cache = SharedCache.create({ capacity: MiB });
  const [one, other] = [cache, SharedCache.attach(cache.buffer)].map(make);
  await one.set('user', { name: 'Ada' }, 60_000);
  expect(await other.get('user')).toEqual({ name: 'Ada' });
  expect(cache.remainingTtlMs([...cache.keys()][0])).toBeLessThanOrEqual(60_000);
  await other.clear();
  expect([await one.get('user'), cache.size]).toEqual([undefined, 0]);
});

const noise = (length) => Buffer.from(bytesOf(1, length)).toString('base64');

test.each([
  ['too large', {}, noise(2 * MiB)],
  ['too much for what is free', { whenFull: 'throw' }, noise(0.5 * MiB)],
])('a value that is %s leaves a miss, so the next tier is asked', async (_, options, refused) => {
  const cache = SharedCache.create({ capacity: MiB, ...options }).set('own', noise(0.5 * MiB));
  const first = keyvOn(cache);
  const tiers = createCache({ stores: [first, new Keyv()] });
  await tiers.set('doc', 'old');
  await tiers.set('doc', refused);
  expect([await first.get('doc'), (await tiers.get('doc')) === refused, cache.size]).toEqual([undefined, true, 1]);
  await first.set('b', 'old');
  const entries = Object.entries({ a: 1, b: refused, c: 3 }).map(([key, value]) => ({ key, value }));
  expect(await first.setMany(entries)).toEqual([true, false, true]);
  expect(await first.getMany(['a', 'b', 'c'])).toEqual([1, undefined, 3]);
  cache.detach();
  await expect(first.store.setMany([{ key: 'a', value: '' }])).rejects.toMatchObject({ code: 'ERR_ZS_CLOSED' });
});

test.each([4095, 4100])('a key of %i characters, which is too long with its prefix, is absent', async (length) => {
  const store = new KeyvSharedCache(SharedCache.create({ capacity: MiB }));
  const [long, longest] = ['k'.repeat(length), 'k'.repeat(4094)];
  expect(await store.setMany([long, longest].map((key) => ({ key, value: 'v' })))).toEqual([false, true]);
  await expect(store.set(long, 'v')).rejects.toMatchObject({ code: 'ERR_ZS_TOO_LARGE' });
  expect(await store.getMany([long, longest])).toEqual([undefined, 'v']);
  expect(await store.hasMany([long, longest])).toEqual([false, true]);
  expect([await store.delete(long), await store.deleteMany([long, longest])]).toEqual([false, false]);
  store.namespace = long;
  expect([await store.clear(), (await store.iterator().next()).done]).toEqual([undefined, true]);
});

test.each(['getMany', 'setMany', 'hasMany', 'deleteMany'])('%s refuses what is not a list', async (method) => {
  const store = new KeyvSharedCache(SharedCache.create({ capacity: MiB }));
  await expect(store[method]('key')).rejects.toMatchObject({ code: 'ERR_ZS_INVALID_ARGUMENT' });
});
