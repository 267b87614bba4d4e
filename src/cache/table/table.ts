/** Defines `Table`, through which one thread reaches the words of a cache's index. */
import type { Extension, Locks, ObjectNumber, Objects, Peers, Space, Settings } from '../../extension/index.js';
import { Dictionary, MAX_DICTIONARY_BYTES } from '../../zram/lz4.js';
import { hashOfKey } from '../records/hash.js';
import { checkKey, writeKey } from '../records/key.js';
import { CacheRecord } from '../records/record.js';
import type { Paging } from '../records/value.js';
import {
  type RegionLayout,
  regionLayoutOf,
  Bucket,
  type CacheSettings,
  Deadlines,
  LOGGED_CLEARS,
  Marker,
  Node,
  readSettings,
  Shard,
  Stripe,
  Tag,
  Top,
} from './words.js';

const PREFETCH_FROM = 8192;
const THREAD_CACHES_FROM = 32 * 2 ** 20;

/** One thread's typed arrays over the index, its scratch memory, and its private counters. */
export class Table implements Paging {
  /** The top words, the stripes and the thread slots, as integers and as doubles. */
  readonly words: Int32Array;
  readonly doubles: Float64Array;
  readonly buckets: Int32Array;
  readonly nodes: Int32Array;
  readonly pieces: Int32Array;
  readonly expiries: Float64Array;
  /** How many more times the clock hand may pass each record. It is only a hint, so it has no lock. */
  readonly usage: Uint8Array;
  /** See `deadline-tree.ts`. */
  readonly deadlines: Float64Array;
  /** See `eviction-policy.ts`. */
  readonly probation: Int32Array;
  readonly ghosts: Uint8Array;
  /** See `markers.ts` and `clear-log.ts`. */
  readonly markers: Int32Array;
  readonly clears: Int32Array;
  readonly samples: Uint8Array;
  #dictionary: Dictionary | undefined;
  /** The hash of the stale key whose reload this thread is storing, if it is storing one. */
  reloadedHash: number | undefined;

  /** The word at which this thread counts its hits. */
  readonly ownHits: number;
  /** The first word of the entry count's shard that this thread uses. */
  readonly ownShard: number;

  readonly objects: Objects;
  readonly space: Space;
  readonly peers: Peers;
  readonly currentCall: Extension['currentCall'];
  readonly locks: Locks<Table>;
  /** The settings of the pool, and of the cache. */
  readonly poolSettings: Settings;
  readonly settings: CacheSettings;
  readonly layout: RegionLayout;
  readonly bucketsPerStripe: number;
  readonly #bucketsPerHash: number;
  readonly #stripeShift: number;
  readonly seedLow: number;
  readonly seedHigh: number;
  readonly pageSize: number;
  readonly hugeClassSize: number;
  readonly compression: boolean;
  /**
   * Scratch memory. A public call builds its key and value in `input`, and copies the record that it finds to `found`.
   * A user's code may call the cache and overwrite both, so nothing in them is used after such code has run.
   */
  readonly input: CacheRecord = new CacheRecord();
  readonly found: CacheRecord = new CacheRecord();
  /**
   * Scratch memory for a record that is only counted or compared. It is not used after the function that filled it
   * returns.
   */
  readonly temporary: CacheRecord = new CacheRecord();

  /** Where this thread starts its next search for expired records, and for a victim if the clock hand finds none. */
  expiryCursor: number = 0;
  victimCursor: number = 0;
  /** The last node that this thread's clock hand looked at, and the end of the run of nodes that it has taken. */
  hand: ObjectNumber = 0;
  handEnd: ObjectNumber = 0;
  /**
   * Whether this thread last found too few pages free or freeable, and how many bytes it may write before it checks
   * again.
   */
  isShortOfPages: boolean = false;
  bytesUntilPageCheck: number = 0;
  /** How often this thread has changed a key, by the low bits of the hash. */
  readonly ownChanges: Int32Array = new Int32Array(64);
  /** When this thread, finding the cache full, last looked for dead threads. */
  probedAt: number = -Infinity;
  /** The threads that this one has lately found alive as they reloaded a stale entry, and when it last emptied that set. */
  readonly liveLoaders: Set<number> = new Set();
  liveLoadersSince: number = -Infinity;
  /** This is never read. Storing to it keeps the compiler from removing the loads that prefetch. */
  prefetched: number = 0;
  /** Whether the index has outgrown the processor's caches, as of a recent lookup. */
  isLarge: boolean = false;
  #lookups: number = -1;

  constructor(extension: Extension, repair: (table: Table, lock: number) => void) {
    const { region } = extension;
    const settings = readSettings(region);
    const layout = regionLayoutOf(region.settings, settings);
    const nodeCount = region.settings.maxObjects + 1;
    this.words = region.ints(0, layout.buckets / 4);
    this.doubles = region.doubles(0, layout.buckets / 8);
    this.buckets = region.ints(layout.buckets, layout.bucketCount * Bucket.Words);
    this.nodes = region.ints(layout.nodes, nodeCount * Node.Words);
    this.pieces = region.ints(layout.pieces, nodeCount);
    this.expiries = region.doubles(layout.expiries, nodeCount);
    this.usage = region.bytes(layout.usage, nodeCount);
    this.deadlines = region.doubles(layout.deadlines, layout.levels[layout.levels.length - 1]);
    this.probation = region.ints(layout.probation, 2 * layout.probationSize);
    this.ghosts = region.bytes(layout.ghosts, layout.ghostCount);
    this.markers = region.ints(layout.markers, layout.stripeCount * layout.markersPerStripe * Marker.Words);
    this.clears = region.ints(layout.clears, 2 * LOGGED_CLEARS);
    this.samples = region.bytes(layout.dictionary, settings.hasDictionary ? MAX_DICTIONARY_BYTES : 0);
    this.ownHits = hitsWord(layout, extension.peers.threadSlot);
    this.ownShard = (layout.shards >> 2) + (extension.peers.threadSlot % layout.shardCount) * Shard.Words;
    this.objects = extension.objects;
    this.space = extension.space;
    this.peers = extension.peers;
    this.currentCall = extension.currentCall;
    this.locks = extension.locks<Table>(this.words, this, repair);
    this.poolSettings = region.settings;
    this.settings = settings;
    this.layout = layout;
    this.bucketsPerStripe = (layout.bucketCount / layout.stripeCount) | 0;
    this.#bucketsPerHash = layout.bucketCount / 2 ** 31;
    this.#stripeShift = 31 - Math.clz32(this.bucketsPerStripe);
    this.seedLow = this.words[Top.SeedLow];
    this.seedHigh = this.words[Top.SeedHigh];
    this.pageSize = region.settings.pageSize | 0;
    this.hugeClassSize = extension.space.hugeSize;
    this.compression = settings.compression;
    if (region.settings.capacity < THREAD_CACHES_FROM) extension.space.limitThreadCache();
  }

  get dictionary(): Dictionary | undefined {
    if (this.#dictionary !== undefined || !this.settings.hasDictionary) return this.#dictionary;
    const length = Atomics.load(this.words, Top.DictionaryBytes);
    return (this.#dictionary = length === 0 ? undefined : new Dictionary(this.samples.subarray(0, length)));
  }

  /** Replaces the contents of `record` with a key and its hash, and returns it. */
  writeKey(record: CacheRecord, key: string, isForWrite: boolean = false): CacheRecord {
    checkKey(key);
    writeKey(record, key);
    record.hash = hashOfKey(record, this.seedLow, this.seedHigh);
    if ((this.#lookups = (this.#lookups + 1) & 1023) === 0) this.isLarge = this.objects.top > PREFETCH_FROM;
    if (this.isLarge) this.#prefetch(record.hash, isForWrite);
    return record;
  }

  bucketOf(hash: number): number {
    return ((hash >>> 1) * this.#bucketsPerHash) | 0;
  }

  /** A stripe is named by its first word, which is its lock. */
  stripeAt(number: number): number {
    return Top.Words + number * Stripe.Words;
  }

  stripeOf(hash: number): number {
    return this.stripeAt(this.bucketOf(hash) >> this.#stripeShift);
  }

  *stripes(): IterableIterator<number> {
    for (let number = 0; number < this.layout.stripeCount; number++) yield this.stripeAt(number);
  }

  numberOf(stripe: number): number {
    return ((stripe - Top.Words) / Stripe.Words) | 0;
  }

  firstBucket(stripe: number): number {
    return this.numberOf(stripe) * this.bucketsPerStripe;
  }

  /** The heads of a stripe's records. The caller holds its lock. */
  headsOf(stripe: number): ObjectNumber[] {
    return this.headsIn(this.firstBucket(stripe), this.firstBucket(stripe) + this.bucketsPerStripe);
  }

  /** The heads in the buckets from `first` to before `end`, in order. The caller holds their stripe's lock. */
  headsIn(first: number, end: number): ObjectNumber[] {
    const { buckets, nodes } = this;
    let sum = 0;
    // Prefetch the first nodes and then their successors. These loads miss the processor's caches, and in such loops
    // the misses overlap.
    for (let bucket = first; bucket < end; bucket++) sum ^= nodes[buckets[bucket * Bucket.Words] * Node.Words];
    for (let bucket = first; bucket < end; bucket++)
      sum ^= nodes[nodes[buckets[bucket * Bucket.Words] * Node.Words] * Node.Words];
    this.prefetched = sum;
    const heads: ObjectNumber[] = [];
    for (let bucket = first; bucket < end; bucket++) {
      for (let head = buckets[bucket * Bucket.Words]; head !== 0; head = nodes[head * Node.Words + Node.Next])
        heads.push(head);
    }
    return heads;
  }

  first(bucket: number): ObjectNumber {
    return this.buckets[bucket * Bucket.Words + Bucket.First];
  }

  /**
   * Reads, with no lock, the memory that a hit on the first record of a key's bucket will need. In a large cache each
   * of these reads misses the processor's caches. Here the misses overlap, where later they would come one after
   * another.
   */
  #prefetch(hash: number, isForWrite: boolean): void {
    const bucket = this.bucketOf(hash);
    const lock = isForWrite ? this.words[this.stripeOf(hash)] : 0;
    const deadline =
      isForWrite && this.words[Top.TagsUsed] & Tag.Expires ? this.deadlines[bucket >> Deadlines.GroupShift] : 0;
    const head = this.first(bucket);
    const hint = this.buckets[bucket * Bucket.Words + Bucket.Hint];
    this.prefetched = this.objects.touch(head, hint) ^ this.usage[head] ^ this.next(head) ^ lock ^ Number(deadline > 0);
  }

  /** Notes where the bucket's first record lies, for the next prefetch. */
  refreshHint(bucket: number): void {
    if (!this.isLarge) return;
    const location = this.objects.guessLocation(this.first(bucket));
    const at = bucket * Bucket.Words + Bucket.Hint;
    if (this.buckets[at] !== location) this.buckets[at] = location;
  }

  next(head: ObjectNumber): ObjectNumber {
    return this.nodes[head * Node.Words + Node.Next];
  }

  hashOf(piece: ObjectNumber): number {
    return this.nodes[piece * Node.Words + Node.Hash];
  }

  tagOf(piece: ObjectNumber): number {
    return this.nodes[piece * Node.Words + Node.Tag];
  }

  setTag(piece: ObjectNumber, tag: number): void {
    this.nodes[piece * Node.Words + Node.Tag] = tag;
  }

  nextPiece(piece: ObjectNumber): ObjectNumber {
    return this.tagOf(piece) & Tag.Continued ? this.pieces[piece] : 0;
  }

  /** When a record expires, or 0 for never. It is negative for a stale record: see `stale.ts`. */
  expiryOf(head: ObjectNumber): number {
    return this.tagOf(head) & Tag.Expires ? this.expiries[head] : 0;
  }

  noteTagUsed(tag: Tag.Continued | Tag.Expires | Tag.HasStaleWindow): void {
    if ((this.words[Top.TagsUsed] & tag) === 0) Atomics.or(this.words, Top.TagsUsed, tag);
  }

  /** The double at an even word. */
  get(word: number): number {
    return this.doubles[word >> 1];
  }

  set(word: number, value: number): void {
    this.doubles[word >> 1] = value;
  }

  add(word: number, amount: number): void {
    this.doubles[word >> 1] += amount;
  }
}

export function hitsWord(layout: RegionLayout, threadSlot: number): number {
  return (layout.threadSlots + (threadSlot - 1) * 128) >> 2;
}

/** Whether a time, where 0 is never, has come. The wall clock is the one clock that all threads share. */
export function isDue(time: number): boolean {
  return time !== 0 && time <= Date.now();
}

/** The earlier of two times, where 0 is never. */
export function earlier(one: number, other: number): number {
  return one === 0 || (other !== 0 && other < one) ? other : one;
}
