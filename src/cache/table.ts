import type { Heap } from '../heap/heap.js';
import type { EntryIndex } from '../layout.js';
import type { ThreadTable } from '../sync/claims.js';
import type { Locker } from '../sync/lock.js';
import { type AnnexLayout, annexLayoutOf, Node, Stripe, Tag, Top } from './annex.js';
import type { CacheSettings } from './options.js';
import type { Paging } from './record.js';

const THREAD_CACHES_FROM = 32 * 2 ** 20;

/** One thread's views of a cache's index. */
export class Table implements Locker, Paging {
  /** The top words and the stripes, as integers and as doubles. */
  readonly words: Int32Array;
  readonly doubles: Float64Array;
  /** Truth: the first head of each bucket. */
  readonly buckets: Int32Array;
  readonly nodes: Int32Array;
  readonly pieces: Int32Array;
  readonly expiries: Float64Array;
  /** How many more times the clock hand may pass a record. Only a hint, so it has no lock. */
  readonly heat: Uint8Array;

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

  constructor(heap: Heap, settings: CacheSettings, repair: (table: Table, lock: number) => void) {
    const { buffer } = heap;
    const start = heap.layout.annexByte;
    const layout = annexLayoutOf(heap.settings, settings.maxEntries);
    const nodeCount = heap.maxObjects + 1;
    this.words = new Int32Array(buffer, start, layout.buckets / 4);
    this.doubles = new Float64Array(buffer, start, layout.buckets / 8);
    this.buckets = new Int32Array(buffer, start + layout.buckets, layout.bucketCount);
    this.nodes = new Int32Array(buffer, start + layout.nodes, nodeCount * Node.Words);
    this.pieces = new Int32Array(buffer, start + layout.pieces, nodeCount);
    this.expiries = new Float64Array(buffer, start + layout.expiries, nodeCount);
    this.heat = new Uint8Array(buffer, start + layout.heat, nodeCount);
    // One cached slot can hold a whole zspage, and an idle thread's could be much of a small cache.
    if (heap.settings.capacity < THREAD_CACHES_FROM) heap.cacheBudget = 0;
    this.heap = heap;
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
      for (let head = this.buckets[bucket]; head !== 0; head = this.next(head)) heads.push(head);
    }
    return heads;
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

/** Whether a time, where 0 is never, has come. The wall clock is the one clock that all threads share. */
export function isDue(time: number): boolean {
  return time !== 0 && time <= Date.now();
}

/** The earlier of two times, where 0 is never. */
export function earlier(one: number, other: number): number {
  return one === 0 || (other !== 0 && other < one) ? other : one;
}
