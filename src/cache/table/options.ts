import { orDefault, toChoice, toInteger, toOptions } from '../../arguments.js';
import { invalidArgument } from '../../errors.js';
import { MAX_OBJECTS, POOL_OPTIONS, type PoolOptions, type Settings, toSettings } from '../../kit/index.js';

export interface SharedCacheOptions extends PoolOptions {
  /** Default `'lz4'`. */
  compression?: 'lz4' | 'none' | undefined;
  /** What `set` does when there is no room. Default `'evict'`. */
  whenFull?: 'evict' | 'throw' | undefined;
  /** How long an entry lasts, unless its `set` says otherwise. By default, for ever. */
  ttlMs?: number | undefined;
  /** The most entries. Default `capacity / 96`, which suits values of about 100 bytes. */
  maxEntries?: number | undefined;
}

export interface SetOptions {
  /** How long this entry lasts. `Infinity` overrides the cache's own `ttlMs`. */
  ttlMs?: number | undefined;
}

export interface CacheSettings {
  readonly compression: boolean;
  readonly evicts: boolean;
  readonly ttlMs: number;
  readonly maxEntries: number;
}

function toTtl(value: unknown, fallback: number): number {
  const ttlMs = orDefault(value, fallback);
  if (typeof ttlMs === 'number' && ttlMs > 0) return ttlMs;
  throw invalidArgument('ttlMs', 'a number of milliseconds above 0, or Infinity', ttlMs);
}

export function ttlOf(options: unknown, fallback: number): number {
  return options === undefined ? fallback : toTtl(toOptions(options, ['ttlMs']).ttlMs, fallback);
}

export function toCacheSettings(given: unknown): { pool: Settings; cache: CacheSettings } {
  const options = toOptions(given, [...POOL_OPTIONS, 'compression', 'whenFull', 'ttlMs', 'maxEntries']);
  const { compression, whenFull, ttlMs, maxEntries, ...poolOptions } = options;
  const pool = toSettings(poolOptions);
  const cache: CacheSettings = {
    compression: toChoice('compression', orDefault(compression, 'lz4'), ['lz4', 'none']) === 'lz4',
    evicts: toChoice('whenFull', orDefault(whenFull, 'evict'), ['evict', 'throw']) === 'evict',
    ttlMs: toTtl(ttlMs, Infinity),
    maxEntries: toInteger('maxEntries', orDefault(maxEntries, Math.ceil(pool.capacity / 96)), 1, MAX_OBJECTS),
  };
  if (options.maxObjects !== undefined) return { pool, cache };
  // An entry takes one object, and one more for each whole page in it. Threads' caches hold a few besides.
  const needed = Math.min(cache.maxEntries, pool.capacity / 32) + pool.capacity / pool.pageSize;
  return { pool: { ...pool, maxObjects: Math.min(MAX_OBJECTS, Math.ceil(needed * 1.25) + 256) }, cache };
}
