import { pathToFileURL } from 'node:url';
import { Keyv } from 'keyv';
import * as vitest from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import { KeyvSharedCache } from 'zsmalloc/keyv';
import { installed } from '../support/trials.js';

const { describe, expect, test } = vitest;
const load = (path) => import(pathToFileURL(installed(path)).href);
const suite = await load('@keyv/test-suite/dist/index.js');
const { Keyv: Keyv6 } = await load('keyv6/dist/index.mjs');

describe('@keyv/test-suite', () => {
  const cache = SharedCache.create({ capacity: 2 ** 22 });
  for (const tests of [suite.default, suite.keyvIteratorTests]) tests(vitest, Keyv, () => new KeyvSharedCache(cache));
});

test('Keyv 6 keeps lifetimes, namespaces and the results of many keys', async () => {
  const cache = SharedCache.create({ capacity: 2 ** 20 }).set('own', 'x');
  const [one, other] = ['a', undefined].map((namespace) => new Keyv6({ store: new KeyvSharedCache(cache), namespace }));
  expect(
    await one.setMany([
      { key: 'k', value: { n: 1 }, ttl: 60_000 },
      { key: 'a::k', value: 2 },
    ]),
  ).toEqual([true, true]);
  await other.set('k', 3, 40 * 365 * 86_400_000);
  expect(cache.remainingTtlMs('a::k') / 60_000).toBeCloseTo(1, 1);
  expect(cache.remainingTtlMs('::k') / 86_400_000).toBeCloseTo(40 * 365, 1);
  expect([await one.getMany(['k', 'a::k', 'x']), await one.hasMany(['k', 'x'])]).toEqual([
    [{ n: 1 }, 2, undefined],
    [true, false],
  ]);
  expect(await one.deleteMany(['a::k', 'x'])).toEqual([true, false]);
  const seen = [];
  for await (const entry of one.iterator()) seen.push(entry);
  await other.clear();
  expect([seen, [...cache.keys()].toSorted()]).toEqual([[['k', { n: 1 }]], ['a::k', 'own']]);
});
