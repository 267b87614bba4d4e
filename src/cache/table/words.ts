/**
 * Where each word of a cache's index lies, in the annex of its pool's buffer.
 *
 * - record: one key and its value, as the bytes that `record.ts` describes.
 * - piece: a pool object that holds up to a page of a record. The first is the record's head.
 * - node: what the index keeps on a piece. Nodes are numbered as the pool's entries, so they need no allocator.
 * - stripe: a run of buckets, with the lock and the counters for all their records.
 */
import { roundUp } from '../../arguments.js';
import { Annex, type Kind, type Settings } from '../../kit/index.js';
import { randomWord } from '../../platform/host.js';
import type { CacheSettings } from './options.js';

export const CACHE: Kind = { magic: 0x7a72616d, noun: 'cache' };

/** The annex's first words. */
export const enum Top {
  Magic,
  MaxEntries,
  Compression,
  Evicts,
  SeedLow,
  SeedHigh,
  /** A double. */
  TtlMs,
  /** The `Tag` bits that any node has had, which tell what tables have been touched. */
  Uses = 8,
  /** Guards `Entries`, `Earliest` and each stripe's `Count`. */
  CensusLock = 32,
  Entries,
  /** A double: no record expires before this time. 0 if none ever does. */
  Earliest,
  /** The last node that eviction looked at. Only a hint, so it has no lock. */
  Hand = 64,
  Words = 96,
}

/** A stripe's words. All from `Hits` on are doubles. */
export const enum Stripe {
  Lock = 0,
  Count = 1,
  Hits = 2,
  Misses = 4,
  PlainBytes = 6,
  StoredBytes = 8,
  SamePages = 10,
  HugePages = 12,
  /** No record of the stripe expires before this time. 0 if none ever does. */
  Earliest = 14,
  HugePagesEver = 16,
  Evictions = 18,
  Expirations = 20,
  Words = 32,
}

export const enum Bucket {
  /** Truth: the first head of the chain. */
  First,
  /** Where that head lay when it was last used. Only a hint, for `Table.prefetch`. */
  Hint,
  Words,
}

/** A node's words, all of them truth. */
export const enum Node {
  /** The next head in the bucket. */
  Next,
  /** The key's hash, in every piece. */
  Hash,
  /** The generation of the object that the node describes, and `Tag` bits. */
  Tag,
  Words,
}

export const enum Tag {
  Piece = 1,
  Head = 2,
  /** `pieces` names the record's next piece. */
  Continued = 4,
  /** `expiries` has the record's time. */
  Expires = 8,
}

/** Where each table starts, in bytes from the start of the annex. */
export interface AnnexLayout {
  readonly bucketCount: number;
  readonly stripeCount: number;
  /** A cache line for each seat, which starts with a double: the hits that its holders have had with no lock. */
  readonly seats: number;
  readonly buckets: number;
  readonly nodes: number;
  readonly pieces: number;
  readonly expiries: number;
  readonly heat: number;
  readonly bytes: number;
}

export function annexLayoutOf(pool: Settings, maxEntries: number): AnnexLayout {
  const bucketCount = 2 ** Math.max(4, Math.ceil(Math.log2(Math.min(maxEntries, pool.maxObjects) / 1.25)));
  // Short stripes keep a sweep for expired records short. Many keep threads apart.
  const stripeCount = Math.max(Math.min(64, bucketCount / 4), bucketCount / 1024);
  const nodeCount = pool.maxObjects + 1;
  const seats = (Top.Words + stripeCount * Stripe.Words) * 4;
  const buckets = seats + pool.maxThreads * 128;
  const nodes = buckets + bucketCount * Bucket.Words * 4;
  const pieces = nodes + nodeCount * Node.Words * 4;
  const expiries = roundUp(pieces + nodeCount * 4, 8);
  const heat = expiries + nodeCount * 8;
  return {
    bucketCount,
    stripeCount,
    seats,
    buckets,
    nodes,
    pieces,
    expiries,
    heat,
    bytes: roundUp(heat + nodeCount, 64),
  };
}

export function createAnnex(pool: Settings, cache: CacheSettings): Annex {
  const annex = Annex.create(CACHE, pool, annexLayoutOf(pool, cache.maxEntries).bytes);
  const words = annex.ints(0, Top.Words);
  words[Top.MaxEntries] = cache.maxEntries;
  words[Top.Compression] = Number(cache.compression);
  words[Top.Evicts] = Number(cache.evicts);
  words[Top.SeedLow] = randomWord();
  words[Top.SeedHigh] = randomWord();
  annex.doubles(Top.TtlMs * 4, 1)[0] = cache.ttlMs;
  return annex;
}

export function readSettings(annex: Annex): CacheSettings {
  const words = annex.ints(0, Top.Words);
  const maxEntries = words[Top.MaxEntries];
  annex.expectLength(annexLayoutOf(annex.settings, maxEntries).bytes);
  return {
    compression: words[Top.Compression] !== 0,
    evicts: words[Top.Evicts] !== 0,
    ttlMs: annex.doubles(Top.TtlMs * 4, 1)[0],
    maxEntries,
  };
}
