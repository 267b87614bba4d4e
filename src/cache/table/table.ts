import type { Kit, Locks, ObjectNumber, Objects, Peers, Room, Settings } from '../../kit/index.js';
import { Text } from '../../platform/text.js';
import { hashOfKey } from '../records/hash.js';
import { checkKey, putKey } from '../records/key.js';
import { CacheRecord } from '../records/record.js';
import type { Paging } from '../records/value.js';
import type { CacheSettings } from './options.js';
import { type AnnexLayout, annexLayoutOf, Bucket, Node, readSettings, Stripe, Tag, Top } from './words.js';

const THREAD_CACHES_FROM = 32 * 2 ** 20;

/** One thread's views of a cache's index. */
export class Table implements Paging {
  /** The top words, the stripes and the seats, as integers and as doubles. */
  readonly words: Int32Array;
  readonly doubles: Float64Array;
  readonly buckets: Int32Array;
  readonly nodes: Int32Array;
  readonly pieces: Int32Array;
  readonly expiries: Float64Array;
  /** How many more times the clock hand may pass a record. Only a hint, so it has no lock. */
  readonly heat: Uint8Array;

  /** The word at which this thread counts its hits. */
  readonly ownHits: number;

  readonly objects: Objects;
  readonly room: Room;
  readonly peers: Peers;
  readonly call: Kit['call'];
  readonly locks: Locks<Table>;
  /** The settings of the pool, and of the cache. */
  readonly pool: Settings;
  readonly settings: CacheSettings;
  readonly layout: AnnexLayout;
  readonly bucketsPerStripe: number;
  readonly #bucketMask: number;
  readonly #stripeShift: number;
  readonly seedLow: number;
  readonly seedHigh: number;
  readonly pageSize: number;
  readonly hugeClassSize: number;
  readonly compression: boolean;
  /**
   * Scratch memory. A public call takes `given` for its key and value, `found` for the record that it loads, and `text`
   * for a string's UTF-8, and passes them down. Nothing in them is needed after a user's code has run.
   */
  readonly given: CacheRecord = new CacheRecord();
  readonly found: CacheRecord = new CacheRecord();
  readonly text: Text = new Text();
  /** For a record that is loaded only to be counted or compared. Nothing in it outlasts the function that loads it. */
  readonly passing: CacheRecord = new CacheRecord();

  /** The stripe at which the next search for expired records starts. */
  expiryCursor: number = 0;
  /** When this thread, finding the cache full, last looked for dead threads. */
  probedAt: number = -Infinity;
  /** Never read. The store keeps the loads of `prefetch` from being optimized away. */
  prefetched: number = 0;

  constructor(kit: Kit, repair: (table: Table, lock: number) => void) {
    const { annex } = kit;
    const settings = readSettings(annex);
    const layout = annexLayoutOf(annex.settings, settings.maxEntries);
    const nodeCount = annex.settings.maxObjects + 1;
    this.words = annex.ints(0, layout.buckets / 4);
    this.doubles = annex.doubles(0, layout.buckets / 8);
    this.buckets = annex.ints(layout.buckets, layout.bucketCount * Bucket.Words);
    this.nodes = annex.ints(layout.nodes, nodeCount * Node.Words);
    this.pieces = annex.ints(layout.pieces, nodeCount);
    this.expiries = annex.doubles(layout.expiries, nodeCount);
    this.heat = annex.bytes(layout.heat, nodeCount);
    this.ownHits = hitsWord(layout, kit.peers.seat);
    this.objects = kit.objects;
    this.room = kit.room;
    this.peers = kit.peers;
    this.call = kit.call;
    this.locks = kit.locks<Table>(this.words, this, repair);
    this.pool = annex.settings;
    this.settings = settings;
    this.layout = layout;
    this.bucketsPerStripe = (layout.bucketCount / layout.stripeCount) | 0;
    this.#bucketMask = (layout.bucketCount - 1) | 0;
    this.#stripeShift = 31 - Math.clz32(this.bucketsPerStripe);
    this.seedLow = this.words[Top.SeedLow];
    this.seedHigh = this.words[Top.SeedHigh];
    this.pageSize = annex.settings.pageSize | 0;
    this.hugeClassSize = kit.room.hugeSize;
    this.compression = settings.compression;
    if (annex.settings.capacity < THREAD_CACHES_FROM) kit.room.keepLittle();
  }

  /** Starts `record` anew with a key and its hash, and returns it. */
  putKey(record: CacheRecord, key: string): CacheRecord {
    checkKey(key);
    putKey(record, key);
    record.hash = hashOfKey(record, this.seedLow, this.seedHigh);
    this.#prefetch(record.hash);
    return record;
  }

  bucketOf(hash: number): number {
    return hash & this.#bucketMask;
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

  firstBucket(stripe: number): number {
    return ((stripe - Top.Words) / Stripe.Words) * this.bucketsPerStripe;
  }

  /** The heads of a stripe's records. The caller holds its lock. */
  headsOf(stripe: number): ObjectNumber[] {
    const heads: ObjectNumber[] = [];
    const first = this.firstBucket(stripe);
    for (let bucket = first; bucket < first + this.bucketsPerStripe; bucket++) {
      for (let head = this.first(bucket); head !== 0; head = this.next(head)) heads.push(head);
    }
    return heads;
  }

  first(bucket: number): ObjectNumber {
    return this.buckets[bucket * Bucket.Words + Bucket.First];
  }

  /**
   * Reads, with no lock, the memory that a hit on the first record of a key's bucket will need. In a
   * large cache each read misses the processor's caches, and here they overlap where they would queue.
   */
  #prefetch(hash: number): void {
    const bucket = this.bucketOf(hash);
    const head = this.first(bucket);
    const hint = this.buckets[bucket * Bucket.Words + Bucket.Hint];
    this.prefetched = this.objects.touch(head, hint) ^ this.heat[head] ^ this.next(head);
  }

  refreshHint(bucket: number): void {
    const location = this.objects.guessPlace(this.first(bucket));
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

  nextPiece(piece: ObjectNumber): ObjectNumber {
    return this.tagOf(piece) & Tag.Continued ? this.pieces[piece] : 0;
  }

  /** When a record expires, or 0 for never. */
  expiryOf(head: ObjectNumber): number {
    return this.tagOf(head) & Tag.Expires ? this.expiries[head] : 0;
  }

  noteUse(tag: Tag.Continued | Tag.Expires): void {
    if ((this.words[Top.Uses] & tag) === 0) Atomics.or(this.words, Top.Uses, tag);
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

export function hitsWord(layout: AnnexLayout, seat: number): number {
  return (layout.seats + (seat - 1) * 128) >> 2;
}

/** Whether a time, where 0 is never, has come. The wall clock is the one clock that all threads share. */
export function isDue(time: number): boolean {
  return time !== 0 && time <= Date.now();
}

/** The earlier of two times, where 0 is never. */
export function earlier(one: number, other: number): number {
  return one === 0 || (other !== 0 && other < one) ? other : one;
}
