/** Turns the options of `create` and `open` into the plan of a new cache's memory. */
import type { RegionPlan } from '../../extension/index.js';
import { type SharedCacheOptions, toCacheSettings } from './options.js';
import { regionLayoutOf, regionPartsOf } from './words.js';

export function planCache(given: unknown): RegionPlan {
  const { pool, cache, samples } = toCacheSettings(given);
  const layout = regionLayoutOf(pool, cache);
  const { maxMemory } = given as SharedCacheOptions;
  const hash = samples.reduce((sum: number, byte: number): number => Math.imul(sum ^ byte, 0x01000193), 1) >>> 0;
  const options = {
    ...(maxMemory === undefined ? { capacity: pool.capacity } : {}),
    maxMemory: maxMemory ?? 'unset',
    maxEntries: cache.maxEntries,
    ttlMs: cache.ttlMs,
    compression: cache.compression ? 'lz4' : 'none',
    whenFull: cache.evicts ? 'evict' : 'throw',
    policy: cache.byFrequency ? 'frequency' : 'lru',
    dictionary: samples.length > 0 ? `samples ${hash.toString(16)}` : cache.hasDictionary ? 'auto' : 'unset',
  };
  return { pool, bytes: layout.bytes, parts: regionPartsOf(layout, cache, samples), options };
}
