import { type Heap, Window } from '../heap/heap.js';
import { Entry, type EntryIndex, Moving, type Seat } from '../layout.js';
import type { ThreadTable } from '../sync/claims.js';
import type { Locker } from '../sync/lock.js';
import { type AnnexLayout, annexLayoutOf, Bucket, Node, Stripe, Tag, Top } from './annex.js';
import type { CacheSettings } from './options.js';
import type { Paging } from './record.js';

const THREAD_CACHES_FROM = 32 * 2 ** 20;

/** One thread's views of a cache's index. */
export class Table implements Locker, Paging {
  /** The top words, the stripes and the seats, as integers and as doubles. */
  readonly words: Int32Array;
  readonly doubles: Float64Array;
  readonly buckets: Int32Array;
  readonly nodes: Int32Array;
  readonly pieces: Int32Array;
  readonly expiries: Float64Array;
  /** How many more times the clock hand may pass a record. Only a hint, so it has no lock. */
  readonly heat: Uint8Array;

  /** The pool's windows again, to read words of a record in place. */
  readonly views: readonly DataView[];
  /** The word at which this thread counts its hits. */
  readonly ownHits: number;

  readonly heap: Heap;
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
  readonly threads: ThreadTable;
  readonly id: number;
  readonly name: string;
  readonly lockTimeoutMs: number;
  readonly repair: (lock: number) => void;

  /** Whether the call in progress has made its change, after which it must not fail. */
  committed: boolean = false;
  /** The stripe at which the next search for expired records starts. */
  expiryCursor: number = 0;
  /** When this thread, finding the cache full, last looked for dead threads. */
  probedAt: number = -Infinity;
  /** The pool's count of recoveries when this thread last looked for stripes to repair. */
  recoveriesSeen: number = 0;
  /** Never read. The store keeps the loads of `prefetch` from being optimized away. */
  prefetched: number = 0;

  constructor(heap: Heap, settings: CacheSettings, repair: (table: Table, lock: number) => void) {
    const { buffer } = heap;
    const start = heap.layout.annexByte;
    const layout = annexLayoutOf(heap.settings, settings.maxEntries);
    const nodeCount = heap.maxObjects + 1;
    this.words = new Int32Array(buffer, start, layout.buckets / 4);
    this.doubles = new Float64Array(buffer, start, layout.buckets / 8);
    this.buckets = new Int32Array(buffer, start + layout.buckets, layout.bucketCount * Bucket.Words);
    this.nodes = new Int32Array(buffer, start + layout.nodes, nodeCount * Node.Words);
    this.pieces = new Int32Array(buffer, start + layout.pieces, nodeCount);
    this.expiries = new Float64Array(buffer, start + layout.expiries, nodeCount);
    this.heat = new Uint8Array(buffer, start + layout.heat, nodeCount);
    // One cached slot can hold a whole zspage, and an idle thread's could be much of a small cache.
    if (heap.settings.capacity < THREAD_CACHES_FROM) heap.cacheBudget = 0;
    this.heap = heap;
    this.views = heap.windows.map(({ byteOffset, length }) => new DataView(buffer, byteOffset, length));
    this.ownHits = hitsWord(layout, heap.seat);
    this.settings = settings;
    this.layout = layout;
    this.bucketsPerStripe = (layout.bucketCount / layout.stripeCount) | 0;
    this.#bucketMask = (layout.bucketCount - 1) | 0;
    this.#stripeShift = 31 - Math.clz32(this.bucketsPerStripe);
    this.seedLow = this.words[Top.SeedLow];
    this.seedHigh = this.words[Top.SeedHigh];
    this.pageSize = heap.pageSize;
    this.hugeClassSize = heap.geometry.hugeClassSize;
    this.compression = settings.compression;
    this.threads = heap.threads;
    this.id = heap.id;
    this.name = heap.name;
    this.lockTimeoutMs = heap.lockTimeoutMs;
    this.repair = (lock: number): void => repair(this, lock);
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
  headsOf(stripe: number): EntryIndex[] {
    const heads: EntryIndex[] = [];
    const first = this.firstBucket(stripe);
    for (let bucket = first; bucket < first + this.bucketsPerStripe; bucket++) {
      for (let head = this.first(bucket); head !== 0; head = this.next(head)) heads.push(head);
    }
    return heads;
  }

  first(bucket: number): EntryIndex {
    return this.buckets[bucket * Bucket.Words + Bucket.First];
  }

  /**
   * Reads, with no lock, the memory that a hit on the first record of a key's bucket will need. In a
   * large cache each read misses the processor's caches, and here they overlap where they would queue.
   */
  prefetch(hash: number): void {
    const { heap } = this;
    const bucket = this.bucketOf(hash);
    const head = this.first(bucket);
    const hint = this.buckets[bucket * Bucket.Words + Bucket.Hint];
    const window = heap.windows[hint >> Window.Shift];
    const start = (hint & Window.Mask) << 4;
    const bytes = window[start] ^ window[Math.min(start + 64, window.length - 1)];
    const records = heap.words[heap.entryRecord(head)] ^ this.heat[head] ^ this.next(head);
    this.prefetched = bytes ^ records;
  }

  refreshHint(bucket: number): void {
    const location = this.heap.words[this.heap.entryRecord(this.first(bucket)) + Entry.Location] & Moving.LocationMask;
    const at = bucket * Bucket.Words + Bucket.Hint;
    if (this.buckets[at] !== location) this.buckets[at] = location;
  }

  next(head: EntryIndex): EntryIndex {
    return this.nodes[head * Node.Words + Node.Next];
  }

  hashOf(piece: EntryIndex): number {
    return this.nodes[piece * Node.Words + Node.Hash];
  }

  tagOf(piece: EntryIndex): number {
    return this.nodes[piece * Node.Words + Node.Tag];
  }

  nextPiece(piece: EntryIndex): EntryIndex {
    return this.tagOf(piece) & Tag.Continued ? this.pieces[piece] : 0;
  }

  /** When a record expires, or 0 for never. */
  expiryOf(head: EntryIndex): number {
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

export function hitsWord(layout: AnnexLayout, seat: Seat): number {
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
