/// <reference lib="esnext.disposable" preserve="true" />
import { type Bytes, toBytes } from '../arguments.js';
import { corrupt, invalidArgument, refuseConstruction } from '../errors.js';
import { headerOf, readPlan } from '../header.js';
import type { Heap } from '../heap/heap.js';
import { tidy } from '../heap/thread-cache.js';
import { INSPECT, type Inspect } from '../platform/host.js';
import { heapOf, Pool } from '../pool.js';
import { locked } from '../sync/lock.js';
import { enter, giveBack } from '../upkeep/calls.js';
import { createCacheBuffer, readCacheSettings, Top } from './annex.js';
import { contains, drop, load, lookUp } from './buckets.js';
import { removeExpired } from './eviction.js';
import { hashOfKey } from './hash.js';
import { checkIndex, collectCacheStats, keysOf } from './inspect.js';
import { type SetOptions, type SharedCacheOptions, toCacheSettings, ttlOf } from './options.js';
import {
  checkKey,
  incoming,
  outgoing,
  putKey,
  putValue,
  takeValue,
  text,
  toValueBytes,
  valueLength,
} from './record.js';
import { peek, Peeked } from './peek.js';
import { followRecoveries, mendIndex, repairIndex } from './repair.js';
import type { SharedCacheStats } from './stats-types.js';
import { apply, Outcome } from './store.js';
import { Table } from './table.js';

const MISS = -3;
const PERMIT = Symbol('permit');

const tables = new WeakMap<Heap, Table>();
/** Made when it is first wanted, since an AudioWorklet has none. */
let decoder: TextDecoder | undefined;

/** One compressed cache in one `SharedArrayBuffer`, which every thread reads and writes synchronously. */
export class SharedCache {
  readonly #pool: Pool;
  readonly #table: Table;

  private constructor(permit: symbol, buffer: SharedArrayBuffer) {
    if (permit !== PERMIT) refuseConstruction('SharedCache');
    const settings = readCacheSettings(buffer, readPlan(headerOf(buffer)));
    this.#pool = Pool.attach(buffer);
    try {
      const heap = heapOf(this.#pool);
      this.#table = tables.get(heap) ?? new Table(heap, settings, repairIndex);
      tables.set(heap, this.#table);
    } catch (error) {
      this.#pool.detach();
      throw error;
    }
  }

  static create(options: SharedCacheOptions): SharedCache {
    const { pool, cache } = toCacheSettings(options);
    return new SharedCache(PERMIT, createCacheBuffer(pool, cache));
  }

  /** Opens a cache in this thread. Attaching again is cheap, and takes no second thread slot. */
  static attach(buffer: SharedArrayBuffer): SharedCache {
    return new SharedCache(PERMIT, buffer);
  }

  /** Holds the index and the pool. Send it to other threads, and `attach` there. */
  get buffer(): SharedArrayBuffer {
    return this.#pool.buffer;
  }

  /** For `startCompactor`, `watch`, `ready` and `stats`. Its objects are the cache's: leave them alone. */
  get pool(): Pool {
    return this.#pool;
  }

  /** Stores bytes, or a string as UTF-8. Readers see the whole old value or the whole new one. */
  set(key: string, value: Bytes | string, options?: SetOptions): this {
    const ttlMs = ttlOf(options, this.#table.settings.ttlMs);
    this.#change(key, toValueBytes(value), ttlMs, undefined);
    return this;
  }

  /** A copy that owns its whole buffer. `getInto` is the fast way. */
  get(key: string): Uint8Array<ArrayBuffer> | undefined {
    return this.#read(key, undefined) === MISS ? undefined : this.#decode(new Uint8Array(valueLength(incoming)));
  }

  getString(key: string): string | undefined {
    if (this.#read(key, undefined) === MISS) return undefined;
    const length = valueLength(incoming);
    // A leading U+FEFF is part of the value.
    decoder ??= new TextDecoder('utf-8', { ignoreBOM: true });
    return decoder.decode(this.#decode(length <= text.bytes.length ? text.slice(0, length) : new Uint8Array(length)));
  }

  /** Returns the value's length. Copies the value to the start of `target` only if it fits. */
  getInto(key: string, target: Bytes): number | undefined {
    const bytes = toBytes('target', target);
    const result = this.#read(key, bytes);
    if (result !== Peeked.Loaded) return result === MISS ? undefined : result;
    const length = valueLength(incoming);
    if (length <= bytes.length) this.#decode(bytes);
    else incoming.shrink();
    return length;
  }

  /** Does not count as a hit, a miss or a use. */
  has(key: string): boolean {
    return this.#underLock(this.#begin(key), contains);
  }

  delete(key: string): boolean {
    return this.#change(key, undefined, Infinity, undefined) === Outcome.Done;
  }

  /**
   * Atomically replaces the value by what `fn` makes of it, or deletes it if that is `undefined`.
   * `fn` runs with no lock held, and runs again if the value changes meanwhile. The entry keeps its expiry.
   */
  update(key: string, fn: (old: Uint8Array<ArrayBuffer> | undefined) => Bytes | string | undefined): void {
    if (typeof fn !== 'function') throw invalidArgument('fn', 'a function', fn);
    for (let outcome = Outcome.Stale; outcome === Outcome.Stale;) {
      const expected = this.#underLock(this.#begin(key), load) ? incoming.bytes.slice(0, incoming.length) : null;
      const value = fn(expected === null ? undefined : this.#decode(new Uint8Array(valueLength(incoming))));
      outcome = this.#change(
        key,
        value === undefined ? value : toValueBytes(value),
        this.#table.settings.ttlMs,
        expected,
      );
    }
  }

  /** Removes every entry that is present throughout, one stripe at a time. */
  clear(): void {
    const table = this.#table;
    for (const stripe of table.stripes()) this.#run(() => locked(table, stripe, clearStripe, stripe));
  }

  /** The entries that have not expired. */
  get size(): number {
    this.#settleCounts();
    return Atomics.load(this.#table.words, Top.Entries);
  }

  /** Each key that is present throughout, once, in no useful order. */
  keys(): IterableIterator<string> {
    enter(heapOf(this.#pool));
    return this.#walkKeys();
  }

  /** Exact when no other thread is in a call. Expired entries are removed first. */
  stats(): SharedCacheStats {
    this.#settleCounts();
    giveBack(this.#table.heap);
    return collectCacheStats(this.#table);
  }

  /** Throws `ERR_ZS_CORRUPT` at the first broken invariant of the pool or the index. */
  check(): void {
    this.#pool.check();
    this.#run(checkIndex);
  }

  /** Cleans up after every thread known to be dead, and returns how many. It also happens by itself. */
  recover(): number {
    const count = this.#pool.recover();
    this.#run(mendIndex);
    return count;
  }

  /** Closes this `SharedCache` and its `pool`. Entries stay. */
  detach(): void {
    this.#pool.detach();
  }

  [Symbol.dispose](): void {
    this.detach();
  }

  /** Makes later calls, in every thread, throw `ERR_ZS_CLOSED`. */
  destroy(): void {
    this.#pool.destroy();
  }

  /** @internal Its `entries` include those that have expired and are not yet removed. */
  [INSPECT](_: number, options: object, inspect: Inspect): string {
    const { name, capacity } = this.#pool;
    const { words, settings } = this.#table;
    return `SharedCache ${inspect({ name, capacity, entries: words[Top.Entries], maxEntries: settings.maxEntries }, options)}`;
  }

  /** Takes out of the counts what has expired, and what a dead writer counted and never linked. */
  #settleCounts(): void {
    this.#run(mendIndex);
    while (this.#run(removeExpired));
  }

  /** Runs one step of a call, which the next call cleans up after if it throws. */
  #run<T>(step: (table: Table) => T): T {
    const heap = enter(heapOf(this.#pool));
    heap.unfinished++;
    followRecoveries(this.#table);
    const result = step(this.#table);
    tidy(heap);
    heap.unfinished--;
    return result;
  }

  /** Begins a call on one key: puts it in `outgoing`, and returns its hash. */
  #begin(key: string): number {
    enter(heapOf(this.#pool));
    checkKey(key);
    putKey(key);
    const hash = hashOfKey(this.#table, outgoing);
    this.#table.prefetch(hash);
    return hash;
  }

  /** As `peek`, but sure: the key is there, or the result is `MISS`. */
  #read(key: string, target: Uint8Array | undefined): number {
    const hash = this.#begin(key);
    const { heap } = this.#table;
    heap.unfinished++;
    const result = peek(this.#table, hash, target);
    heap.unfinished--;
    if (result !== Peeked.Unsure) return result;
    return this.#underLock(hash, lookUp) ? Peeked.Loaded : MISS;
  }

  #underLock(hash: number, body: (table: Table, hash: number) => boolean): boolean {
    const table = this.#table;
    table.heap.unfinished++;
    const found = locked(table, table.stripeOf(hash), body, hash);
    // An expired record may have been removed.
    if (!found) tidy(table.heap);
    table.heap.unfinished--;
    return found;
  }

  #decode<T extends Uint8Array>(target: T): T {
    const isWhole = takeValue(target, this.#table.pageSize);
    incoming.shrink();
    if (!isWhole) throw corrupt(this.#table.name, 'a stored value cannot be decoded');
    return target;
  }

  #change(key: string, bytes: Uint8Array | undefined, ttlMs: number, expected: Uint8Array | null | undefined): Outcome {
    const table = this.#table;
    const hash = this.#begin(key);
    if (bytes !== undefined) putValue(bytes, table);
    return apply(table, { hash, hasValue: bytes !== undefined, ttlMs, expected, head: 0, lackedHandles: false });
  }

  *#walkKeys(): IterableIterator<string> {
    const table = this.#table;
    for (const stripe of table.stripes()) yield* this.#run(() => locked(table, stripe, keysOf, stripe));
  }
}

function clearStripe(table: Table, stripe: number): void {
  for (const head of table.headsOf(stripe)) drop(table, head);
}
