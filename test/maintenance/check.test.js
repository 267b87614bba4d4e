import { expect, test } from 'vitest';
import { regionLayoutOf } from '../../dist/src/cache/table/words.js';
import { Node, Stripe, Top } from '../../src/cache/table/words.ts';
import { Class, Entry, Header, Page, State } from '../../src/layout/words.ts';
import { bytesOf, codeOf, fragment, MiB } from '../support/helpers.js';
import { heapOf, Pool, SharedCache } from '../support/internals.js';

const POOL_DAMAGE = {
  'shares its slot': ({ words, one, two }) => (words[one + Entry.Location] = words[two + Entry.Location]),
  'between two slots': ({ words, one }) => words[one + Entry.Location]++,
  'not in use': ({ words, one }) => (words[one + Entry.Location] = 200 << 8),
  'with no mover': ({ words, one }) => (words[one + Entry.Location] |= 1 << 31),
  'no slot': ({ words, one }) => (words[one + Entry.Location] = 0),
  "not of its slot's class": ({ words, one }) => (words[one + Entry.Size] = 5),
  'which is vacant': ({ words, one }) => (words[one] |= 9),
  'has not mapped it': ({ words, one }) => (words[one] |= 1),
  'was freed but keeps its slot': ({ words, one }) => (words[one] |= State.PinnedOnly),
  'is free but has a slot': ({ words, one }) => (words[one] &= State.GenerationMask),
  'which slots of page': ({ words, heap }) => (words[heap.layout.slotBits + 4] ^= 1),
  'broken chain': ({ words, page }) => (words[page + Page.Next] = 0),
  'does not count its': ({ words, page }) => words[page + Page.Used]++,
  'is broken': ({ words, page }) => (words[page + Page.Before] = 1),
  'belongs to no zspage': ({ words, page }) => words[page + Page.Owner]++,
  'zspage counter': ({ words, sizeClass }) => words[sizeClass + Class.Zspages]++,
  'slot counter': ({ words, sizeClass }) => words[sizeClass + Class.SlotsTaken]--,
  'page counter': ({ words }) => words[Header.PagesUsed]--,
  'entry counter': ({ words }) => words[Header.EntriesTaken]++,
  'wrongly in the free set': ({ heap }) => heap.freePages.add(1),
  'outside the pool': ({ words }) => (words[Header.PageTop] = 1e6),
};

test.each(Object.keys(POOL_DAMAGE))('a pool check finds planted damage: %s', (message) => {
  const pool = Pool.create({ capacity: MiB });
  const [one, two] = [...fragment(pool, 40, 3000).keys()].map((handle) => heapOf(pool).entryRecord(handle | 0));
  pool.check();
  const heap = heapOf(pool);
  const sizeClass = heap.classRecord(heap.classOfSize(3000));
  POOL_DAMAGE[message]({ heap, words: heap.words, one, two, page: heap.pageRecord(1), sizeClass });
  expect(() => pool.check()).toThrow(message);
  expect(codeOf(() => pool.check())).toBe('ERR_ZS_CORRUPT');
});

const CACHE_DAMAGE = {
  'belongs to no entry': ({ buckets }) => buckets.fill(0),
  'is linked twice': ({ nodes, head }) => (nodes[head * Node.Words + Node.Next] = head),
  'in the wrong bucket': ({ nodes, head, buckets }) => {
    // The middle of the other bucket of its pair, which is in the same stripe.
    nodes[head * Node.Words + Node.Hash] = ((((buckets.indexOf(head) >> 1) ^ 1) + 0.5) * 2 ** 33) / buckets.length;
  },
  'which is not live': ({ pool }) => pool.free([...pool.handles()][0]),
  'does not count its': ({ words }) => words[Top.Words + Stripe.Count]++,
  'count of entries': ({ words }) => words[Top.Entries]++,
  'expires before': ({ deadlines }) => deadlines.fill(0),
};

test.each(Object.keys(CACHE_DAMAGE))('a cache check finds planted damage: %s', (message) => {
  const cache = SharedCache.create({ capacity: MiB, maxEntries: 100 }).set('key', bytesOf(1, 9000), { ttlMs: 1e9 });
  cache.check();
  const { settings, layout } = heapOf(cache.pool);
  const region = regionLayoutOf(settings, { maxEntries: 100 });
  const at = (byte, length) => new Int32Array(cache.buffer, layout.regionByte + byte, length);
  const buckets = at(region.buckets, 2 * region.bucketCount);
  CACHE_DAMAGE[message]({
    pool: cache.pool,
    words: at(0, 200),
    buckets,
    deadlines: at(region.deadlines + 8 * region.levels[1], 32),
    nodes: at(region.nodes, 99),
    head: buckets.find(Boolean),
  });
  expect(() => cache.check()).toThrow(message);
});
