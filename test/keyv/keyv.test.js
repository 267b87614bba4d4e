import { createCache } from 'cache-manager';
import { Cacheable } from 'cacheable';
import { Keyv } from 'keyv';
import { expect, test } from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import { KeyvSharedCache } from 'zsmalloc/keyv';
import { codeOf, MiB } from '../support/helpers.js';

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
