/**
 * Says where each word of a cache's index lies, in the extension region of its pool's buffer. The cache uses these
 * terms:
 *
 * - entry: a key that the user has cached. It is not the pool's "entry", which the cache calls an object number.
 * - load: one run of the function that `fetch` was given. Only `snapshot/` uses the word for reading a snapshot.
 * - record: one key and its value, as the bytes that `records/record.ts` describes.
 * - piece: a pool object that holds part of a record, usually up to a page. The first piece is the record's head.
 * - draft: a piece that is filled but not yet published. Only its thread sees it, and the pool frees it if that thread
 *   dies.
 * - node: the index's words about one piece. A node has the number of its pool object, so nodes need no allocator.
 * - tag: the word of a node that holds the object's generation and the `Tag` bits.
 * - bucket: one chain of the hash table. It links the heads of its records.
 * - stripe: a run of buckets, with the lock and the counters for all their records.
 * - marker: a row of a table beside the index, which says that a thread is loading a key for `fetch`.
 * - authoritative word: one that is valid wherever a thread dies. A repair rebuilds all other words from these.
 * - commit: the one store that makes a change visible.
 */
import { roundUp } from '../../arguments.js';
import type { Kind, Region, RegionPlan, Settings } from '../../extension/index.js';
import { randomWord } from '../../platform/host.js';
import { MAX_DICTIONARY_BYTES } from '../../zram/lz4.js';

export const CACHE: Kind = { magic: 0x7a72616d, noun: 'cache' };

export interface CacheSettings {
  readonly compression: boolean;
  readonly evicts: boolean;
  readonly byFrequency: boolean;
  readonly hasDictionary: boolean;
  readonly ttlMs: number;
  readonly maxEntries: number;
}

/**
 * A record starts with as many pieces of this many pages as it fills, if the pool has objects that large. They waste nothing,
 * and are copied with far fewer calls. The rest of the record is in pieces of up to one page.
 */
export const LONG_PIECE_PAGES: number = 16;

const SWITCHES = ['compression', 'evicts', 'byFrequency', 'hasDictionary'] as const;

/**
 * The words at the top of the extension region, which concern the whole cache. The gaps keep busy words on separate
 * cache lines.
 */
export const enum Top {
  Magic,
  MaxEntries,
  /** A bit for each of `SWITCHES`. */
  Switches,
  SeedLow = 4,
  SeedHigh,
  /** A double. */
  TtlMs,
  /** The `Tag` bits that any node has ever had. They tell which of the optional tables have been touched. */
  TagsUsed = 8,
  /** Rises whenever a node's generation wraps around, after which an old tag could appear again. */
  GenerationWraps,
  /** Authoritative: the dictionary's length once it is fixed, and 0 until then. */
  DictionaryBytes,
  /** Guards `Entries`, the deadline tree above the stripes, and the probation queue. */
  CountLock = 32,
  /** The entries and the credits together: see `entry-count.ts`. */
  Entries,
  ProbationStart,
  ProbationCount,
  /** How many cells of the ghost table are in use. */
  GhostCells,
  /** The clock hand: the last node that a thread has taken to look for victims. It is only a hint, so it has no lock. */
  Hand = 64,
  SampleLock = 96,
  /** Authoritative: the bytes of samples gathered so far. */
  SampleBytes,
  /** Guards the log of deleted prefixes, in `clear-log.ts`. */
  ClearLock,
  Clears,
  Words = 128,
}

/** A stripe's words. Those from `Hits` to `HugePagesEver` are doubles. */
export const enum Stripe {
  Lock = 0,
  /** Its records. It changes only under the count's lock or a shard's, as well as the stripe's. */
  Count = 1,
  Hits = 2,
  Misses = 4,
  PlainBytes = 6,
  StoredBytes = 8,
  Evictions = 10,
  Expirations = 12,
  HugePagesEver = 14,
  SamePages = 16,
  HugePages = 17,
  /** How many of its records are stale. */
  StaleCount = 18,
  /** No marker of the stripe's is in use beyond this many. */
  Markers = 20,
  /** The event count that is notified when a marker is removed. */
  EventCount = 21,
  LastTicket = 22,
  /** Counts the results of loads that were stored. */
  LoadsStored = 23,
  /** Eight counters of sets and deletes. The low bits of a key's hash choose one. */
  Writes = 24,
  Words = 32,
}

/** A shard of the entry count, which `entry-count.ts` describes. Each has cache lines of its own. */
export const enum Shard {
  Lock,
  Credits,
  Words = 32,
}

const MOST_SHARDS = 16;

export const enum Marker {
  /** The id of the thread that loads the key, or 0 in a marker that is not in use. */
  Loader,
  Hash,
  SecondHash,
  /** Tells this load from the stripe's others. A thread that takes over from a dead one keeps it. */
  Ticket,
  /** `Top.Clears` when the load began. */
  Clears,
  /** The low 32 bits of the wall-clock time at which the load is given up, or 0 for never. */
  Deadline,
  Words,
}

/** The rows in the log of deleted prefixes. It is a power of two. */
export const LOGGED_CLEARS: number = 256;

export const enum Bucket {
  /** Authoritative: the first head of the chain. */
  First,
  /** Where that head lay in the pool when it was last used. It is only a hint for prefetching. */
  Hint,
  Words,
}

/** A node's words. All of them are authoritative. */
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
  /** The record has a further piece, which the table `pieces` names. */
  Continued = 4,
  /** The record expires, at the time in the table `expiries`. */
  Expires = 8,
  /** A writer clears this before it unlinks a head. So while a tag is unchanged, the key still has that very record. */
  Current = 16,
  /** The record was stored with `staleMs`: see `stale.ts`. */
  HasStaleWindow = 32,
  /**
   * For an uncompressed value in one piece, these bits hold its offset divided by 8, so that its size is known without
   * reading the record. Otherwise they are 0.
   */
  RawStartShift = 6,
  RawStartMask = 63,
}

/** Deadlines are kept for groups of buckets, for stripes, and for ever larger sets of stripes. */
export const enum Deadlines {
  GroupShift = 3,
  FanShift = 4,
}

/** Where each table starts, in bytes from the start of the extension region. */
export interface RegionLayout {
  readonly bucketCount: number;
  readonly stripeCount: number;
  /**
   * A cache line for each thread slot. It starts with a double that counts the lock-free hits of that slot's threads.
   */
  readonly threadSlots: number;
  readonly shards: number;
  readonly shardCount: number;
  readonly buckets: number;
  readonly deadlines: number;
  /**
   * Where each level of the deadline tree starts, from the stripes' level to the root. The last number is the tree's
   * end.
   */
  readonly levels: readonly number[];
  readonly dictionary: number;
  readonly probation: number;
  readonly probationSize: number;
  readonly ghosts: number;
  readonly ghostCount: number;
  readonly nodes: number;
  readonly pieces: number;
  readonly expiries: number;
  readonly usage: number;
  readonly markers: number;
  readonly markersPerStripe: number;
  readonly clears: number;
  readonly bytes: number;
}

export function regionLayoutOf(pool: Settings, cache: CacheSettings): RegionLayout {
  const entries = Math.min(cache.maxEntries, pool.maxObjects);
  // Short stripes keep each hold of a lock short, and many stripes keep threads from meeting.
  const bucketsPerStripe = 2 ** Math.max(Deadlines.GroupShift, Math.min(9, Math.floor(Math.log2(entries / 64))));
  const stripeCount = Math.ceil(entries / bucketsPerStripe);
  const bucketCount = stripeCount * bucketsPerStripe;
  const levels = [roundUp(bucketCount >> Deadlines.GroupShift, 8)];
  for (let count = stripeCount, isRoot = false; !isRoot; count = Math.ceil(count / 2 ** Deadlines.FanShift)) {
    isRoot = count === 1 && levels.length > 1;
    levels.push(levels[levels.length - 1] + roundUp(count, 2 ** Deadlines.FanShift));
  }
  const probationSize = cache.byFrequency ? 2 * Math.ceil(entries / 10) : 0;
  const ghostCount = cache.byFrequency ? entries : 0;
  const markerCount = Math.max(128, Math.min(entries / 2, 4096), entries / 16);
  const markersPerStripe = Math.max(8, Math.ceil(markerCount / stripeCount));
  const nodeCount = pool.maxObjects + 1;
  const shardCount = Math.min(MOST_SHARDS, pool.maxThreads, Math.ceil(entries / 256));
  let end = (Top.Words + stripeCount * Stripe.Words) * 4;
  const table = (bytes: number): number => {
    const start = end;
    end = roundUp(start + bytes, 64);
    return start;
  };
  const tables = {
    shards: table(shardCount * Shard.Words * 4),
    threadSlots: table(pool.maxThreads * 128),
    buckets: table(bucketCount * Bucket.Words * 4),
    dictionary: table(cache.hasDictionary ? MAX_DICTIONARY_BYTES : 0),
    probation: table(probationSize * 8),
    ghosts: table(ghostCount),
    deadlines: table(levels[levels.length - 1] * 8),
    nodes: table(nodeCount * Node.Words * 4),
    pieces: table(nodeCount * 4),
    expiries: table(nodeCount * 8),
    usage: table(nodeCount),
    markers: table(stripeCount * markersPerStripe * Marker.Words * 4),
    clears: table(LOGGED_CLEARS * 8),
  };
  return {
    ...tables,
    bucketCount,
    stripeCount,
    shardCount,
    levels,
    probationSize,
    ghostCount,
    markersPerStripe,
    bytes: end,
  };
}

/** `samples` is the dictionary, or empty if there is none yet. */
export function regionPartsOf(layout: RegionLayout, cache: CacheSettings, samples: Uint8Array): RegionPlan['parts'] {
  const words = new Int32Array(Top.Words);
  words[Top.MaxEntries] = cache.maxEntries;
  words[Top.Switches] = SWITCHES.reduce((bits, name, bit) => bits | (Number(cache[name]) << bit), 0);
  words[Top.SeedLow] = randomWord();
  words[Top.SeedHigh] = randomWord();
  words[Top.DictionaryBytes] = samples.length;
  new Float64Array(words.buffer, Top.TtlMs * 4, 1)[0] = cache.ttlMs;
  return [
    { at: 0, bytes: new Uint8Array(words.buffer) },
    { at: layout.dictionary, bytes: samples },
  ];
}

export function readSettings(region: Region): CacheSettings {
  const words = region.ints(0, Top.Words);
  const [compression, evicts, byFrequency, hasDictionary] = SWITCHES.map(
    (_, bit) => (words[Top.Switches] & (1 << bit)) !== 0,
  );
  const ttlMs = region.doubles(Top.TtlMs * 4, 1)[0];
  const settings = { compression, evicts, byFrequency, hasDictionary, ttlMs, maxEntries: words[Top.MaxEntries] };
  region.expectLength(settings.maxEntries > 0 ? regionLayoutOf(region.settings, settings).bytes : -1);
  return settings;
}
