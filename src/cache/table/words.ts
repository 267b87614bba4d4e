/**
 * Where each word of a cache's index lies, in the extension region of its pool's buffer.
 *
 * - record: one key and its value, as the bytes that `record.ts` describes.
 * - piece: a pool object that holds up to a page of a record. The first is the record's head.
 * - node: what the index keeps on a piece. Nodes are numbered as the pool's entries, so they need no allocator.
 * - stripe: a run of buckets, with the lock and the counters for all their records.
 * - marker: a row of a table beside the index, which says that a thread is loading a key.
 */
import { roundUp } from '../../arguments.js';
import { Region, type Kind, type Settings } from '../../extension/index.js';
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

const SWITCHES = ['compression', 'evicts', 'byFrequency', 'hasDictionary'] as const;

/** The extension region's first words. */
export const enum Top {
  Magic,
  MaxEntries,
  /** A bit for each of `SWITCHES`. */
  Switches,
  SeedLow = 4,
  SeedHigh,
  /** A double. */
  TtlMs,
  /** The `Tag` bits that any node has had, which tell what tables have been touched. */
  TagsUsed = 8,
  /** Rises whenever a node's generation comes round, after which an old tag could be seen again. */
  GenerationWraps,
  /** Truth: the dictionary's length once it is fixed, and 0 until then. */
  DictionaryBytes,
  /** Guards `Entries`, each stripe's `Count`, the deadlines above the stripes', and the probation ring. */
  CountLock = 32,
  Entries,
  ProbationStart,
  ProbationCount,
  /** How many cells of the ghost table are in use. */
  GhostCells,
  /** The last node that eviction looked at. Only a hint, so it has no lock. */
  Hand = 64,
  SampleLock = 96,
  /** Truth: the bytes of samples gathered so far. */
  SampleBytes,
  /** Guards the log of deleted prefixes, in `clears.ts`. */
  ClearLock,
  Clears,
  Words = 128,
}

/** A stripe's words. Those from `Hits` to `Expirations` are doubles. */
export const enum Stripe {
  Lock = 0,
  Count = 1,
  Hits = 2,
  Misses = 4,
  PlainBytes = 6,
  StoredBytes = 8,
  Evictions = 10,
  Expirations = 12,
  SamePages = 14,
  HugePages = 16,
  HugePagesEver = 18,
  /** No marker of the stripe's is in use beyond this many. */
  Markers = 20,
  /** Rings when a marker goes. */
  EventCount = 21,
  LastTicket = 22,
  /** Counts the results of loads that were stored. */
  LoadsStored = 23,
  /** Eight counts of sets and deletes, among which the low bits of a key's hash choose. */
  Writes = 24,
  Words = 32,
}

export const enum Marker {
  /** The id of the thread that loads the key, or 0 in a marker that is not in use. */
  Loader,
  Hash,
  SecondHash,
  /** Tells this load from the stripe's others. A thread that takes over from a dead one keeps it. */
  Ticket,
  /** `Top.Clears` when the load began. */
  Clears,
  Words,
}

/** The rows in the log of deleted prefixes. It is a power of two. */
export const LOGGED_CLEARS: number = 256;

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
  /** Cleared before a head is unlinked, so that while its tag is the same, the key has that very record. */
  Current = 16,
  /** For a raw value in one piece: where it starts, in eights of bytes. Else 0, and the record has to be read. */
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
  /** A cache line for each thread slot, which starts with a double: the hits that its holders have had with no lock. */
  readonly threadSlots: number;
  readonly buckets: number;
  readonly deadlines: number;
  /** Where each level above the groups starts among the deadlines, from the stripes' to the root. Then their end. */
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
  // Short stripes keep each hold of a lock short. Many keep threads apart.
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
  let end = (Top.Words + stripeCount * Stripe.Words) * 4;
  const table = (bytes: number): number => {
    const start = end;
    end = roundUp(start + bytes, 64);
    return start;
  };
  const tables = {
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
  return { ...tables, bucketCount, stripeCount, levels, probationSize, ghostCount, markersPerStripe, bytes: end };
}

/** `samples` is the dictionary, or empty if there is none yet. */
export function createRegion(pool: Settings, cache: CacheSettings, samples: Uint8Array): Region {
  const layout = regionLayoutOf(pool, cache);
  const region = Region.create(CACHE, pool, layout.bytes);
  const words = region.ints(0, Top.Words);
  words[Top.MaxEntries] = cache.maxEntries;
  words[Top.Switches] = SWITCHES.reduce((bits, name, bit) => bits | (Number(cache[name]) << bit), 0);
  words[Top.SeedLow] = randomWord();
  words[Top.SeedHigh] = randomWord();
  words[Top.DictionaryBytes] = samples.length;
  region.bytes(layout.dictionary, samples.length).set(samples);
  region.doubles(Top.TtlMs * 4, 1)[0] = cache.ttlMs;
  return region;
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
