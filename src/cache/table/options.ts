/** Checks the options of `SharedCache.create` and `set`, and works out the sizes of the pool and the index. */
import { type Bytes, orDefault, toChoice, toInteger, toOptions } from '../../arguments.js';
import { invalidArgument, ZsmallocError } from '../../errors.js';
import {
  Region,
  MAX_CAPACITY,
  MAX_OBJECTS,
  POOL_OPTIONS,
  type PoolOptions,
  type Settings,
  toSettings,
} from '../../extension/index.js';
import { joinSamples } from './dictionary-samples.js';
import { LONG_PIECE_PAGES, regionLayoutOf, type CacheSettings } from './words.js';

export type { PoolOptions };

export interface SharedCacheOptions extends Omit<PoolOptions, 'capacity'> {
  /** The most bytes that the cache may take in all. Give either this or `capacity`. */
  maxMemory?: number | undefined;
  /** Bytes for keys and values. The index is extra, and can add half as much again. Give either this or `maxMemory`. */
  capacity?: number | undefined;
  /** Default `'lz4'`. */
  compression?: 'lz4' | 'none' | undefined;
  /**
   * Sample values that make small values compress, or `'auto'` to take the first that are stored. Up to 32 KiB of them
   * stay in memory for as long as the cache does. By default there are none.
   */
  dictionary?: readonly (Bytes | string)[] | 'auto' | undefined;
  /** What `set` does when there is no room. Default `'evict'`. */
  whenFull?: 'evict' | 'throw' | undefined;
  /** What is evicted: the least recently used, by default, or with `'frequency'` the keys that are used only once. */
  policy?: 'lru' | 'frequency' | undefined;
  /** How long an entry lasts, unless its `set` says otherwise. By default, for ever. */
  ttlMs?: number | undefined;
  /** The most entries. Default `capacity / 96` or `maxMemory / 192`, which suits values of about 100 bytes. */
  maxEntries?: number | undefined;
}

export interface SetOptions {
  /** How long this entry lasts. `Infinity` overrides the cache's own `ttlMs`. */
  ttlMs?: number | undefined;
}

export function toTtl(value: unknown, fallback: number): number {
  const ttlMs = orDefault(value, fallback);
  if (typeof ttlMs === 'number' && ttlMs > 0) return ttlMs;
  throw invalidArgument('ttlMs', 'a number of milliseconds above 0, or Infinity', ttlMs);
}

const SET_OPTIONS = ['ttlMs'];

export function ttlOf(options: unknown, fallback: number): number {
  return options === undefined ? fallback : toTtl(toOptions(options, SET_OPTIONS).ttlMs, fallback);
}

/** Each size class in use has a part-filled zspage, so a cache of fewer pages than this gets the shortest chains. */
const SHORT_CHAINS_BELOW = 2048;
/** With larger pages, a copy of one page is already long enough to hide the cost of its call. */
const LONG_PIECES_UP_TO_PAGE_SIZE = 8192;
const OWN_OPTIONS = ['maxMemory', 'compression', 'dictionary', 'whenFull', 'policy', 'ttlMs', 'maxEntries'] as const;

export function toCacheSettings(userOptions: unknown): { pool: Settings; cache: CacheSettings; samples: Uint8Array } {
  const { maxMemory, compression, dictionary, whenFull, policy, ttlMs, maxEntries, ...options } = toOptions(
    userOptions,
    [...POOL_OPTIONS, ...OWN_OPTIONS],
  );
  if ((maxMemory === undefined) === (options.capacity === undefined)) {
    throw new ZsmallocError(
      'ERR_ZS_INVALID_ARGUMENT',
      'Give a cache either maxMemory, the bytes for everything, or capacity, the bytes for keys and values; and not both.',
    );
  }
  if (maxMemory !== undefined && !(typeof maxMemory === 'number' && maxMemory > 0 && maxMemory < Infinity)) {
    throw invalidArgument('maxMemory', 'a number of bytes', maxMemory);
  }
  const settingsFor = (capacity: unknown): Settings => {
    const { pageSize } = toSettings({ ...options, capacity: 2 ** 20 });
    const isSmall = typeof capacity === 'number' && capacity < SHORT_CHAINS_BELOW * pageSize;
    const hasLongPieces = !isSmall && pageSize <= LONG_PIECES_UP_TO_PAGE_SIZE;
    return toSettings({
      ...options,
      capacity,
      chainSize: orDefault(options.chainSize, isSmall ? 4 : undefined),
      maxObjectSize: orDefault(options.maxObjectSize, hasLongPieces ? LONG_PIECE_PAGES * pageSize : undefined),
    });
  };
  const entries = Math.ceil(maxMemory === undefined ? settingsFor(options.capacity).capacity / 96 : maxMemory / 192);
  const samples = joinSamples(dictionary);
  const cache: CacheSettings = {
    compression: toChoice('compression', orDefault(compression, 'lz4'), ['lz4', 'none']) === 'lz4',
    evicts: toChoice('whenFull', orDefault(whenFull, 'evict'), ['evict', 'throw']) === 'evict',
    byFrequency: toChoice('policy', orDefault(policy, 'lru'), ['lru', 'frequency']) === 'frequency',
    hasDictionary: dictionary === 'auto' || samples.length > 0,
    ttlMs: toTtl(ttlMs, Infinity),
    maxEntries: toInteger('maxEntries', orDefault(maxEntries, Math.min(entries, MAX_OBJECTS)), 1, MAX_OBJECTS),
  };
  if (cache.hasDictionary && !cache.compression)
    throw invalidArgument('compression', "'lz4' with a dictionary", compression);
  const poolFor = (capacity: unknown): Settings => {
    const pool = settingsFor(capacity);
    return options.maxObjects !== undefined ? pool : { ...pool, maxObjects: objectsFor(pool, cache) };
  };
  return {
    pool: maxMemory === undefined ? poolFor(options.capacity) : largestWithin(maxMemory, poolFor, cache),
    cache,
    samples,
  };
}

/** An entry takes one object, and at most one more for each whole page in it. Threads' caches hold a few besides. */
function objectsFor({ capacity, pageSize }: Settings, { maxEntries }: CacheSettings): number {
  return Math.min(MAX_OBJECTS, Math.ceil((Math.min(maxEntries, capacity / 32) + capacity / pageSize) * 1.25) + 256);
}

/** Finds by bisection the largest pool that, with its index, fits in `maxMemory`. */
function largestWithin(maxMemory: number, poolFor: (capacity: number) => Settings, cache: CacheSettings): Settings {
  const { pageSize, chainSize } = poolFor(2 ** 20);
  const bytesFor = (pages: number): number => {
    const pool = poolFor(pages * pageSize);
    return Region.bufferBytes(pool, regionLayoutOf(pool, cache).bytes);
  };
  if (bytesFor(chainSize) > maxMemory)
    throw invalidArgument('maxMemory', `at least ${bytesFor(chainSize)} bytes with these options`, maxMemory);
  let [fits, tooMany] = [chainSize, MAX_CAPACITY / pageSize + 1];
  while (tooMany - fits > 1) {
    const pages = (fits + tooMany) >> 1;
    if (bytesFor(pages) <= maxMemory) fits = pages;
    else tooMany = pages;
  }
  return poolFor(fits * pageSize);
}
