/// <reference lib="esnext.disposable" preserve="true" />
import { type Bytes, toBytes } from '../../arguments.js';
import { corrupt, invalidArgument, refuseConstruction } from '../../errors.js';
import { Annex, type Kit, type Pool, Tenancy } from '../../kit/index.js';
import { INSPECT, type Inspect } from '../../platform/host.js';
import { checkIndex, collectCacheStats, keysOf } from '../calls/inspect.js';
import { contains, Found, load, read } from '../calls/read.js';
import type { SharedCacheStats } from '../calls/stats-types.js';
import { apply, fullError, Outcome, refuseOversize } from '../calls/store.js';
import { removeExpired } from '../eviction/room.js';
import type { CacheRecord } from '../records/record.js';
import { putValue, takeValue, toValueBytes, valueLength } from '../records/value.js';
import { drop } from '../table/buckets.js';
import { type SetOptions, type SharedCacheOptions, toCacheSettings, ttlOf } from '../table/options.js';
import { followRecoveries, mendIndex, repairIndex } from '../table/repair.js';
import { Table } from '../table/table.js';
import { CACHE, createAnnex, Top } from '../table/words.js';

/** One compressed cache in one `SharedArrayBuffer`, which every thread reads and writes synchronously. */
export class SharedCache {
  readonly #tenancy: Tenancy<Table>;
  readonly #pool: Pool;
  readonly #table: Table;

  private constructor(annex: Annex) {
    if (!(annex instanceof Annex)) refuseConstruction('SharedCache');
    this.#tenancy = new Tenancy(annex, (kit: Kit): Table => new Table(kit, repairIndex));
    this.#pool = this.#tenancy.pool;
    this.#table = this.#tenancy.state;
  }

  static create(options: SharedCacheOptions): SharedCache {
    const { pool, cache } = toCacheSettings(options);
    return new SharedCache(createAnnex(pool, cache));
  }

  /** Opens a cache in this thread. Attaching again is cheap, and takes no second thread slot. */
  static attach(buffer: SharedArrayBuffer): SharedCache {
    return new SharedCache(Annex.open(CACHE, buffer));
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
    this.#change(key, toValueBytes(value, this.#table.text), ttlMs, undefined);
    return this;
  }

  /** A copy that owns its whole buffer. `getInto` is the fast way. */
  get(key: string): Uint8Array<ArrayBuffer> | undefined {
    const { found } = this.#table;
    if (this.#read(key, found, undefined) === Found.Nothing) return undefined;
    return this.#decode(found, new Uint8Array(valueLength(found)));
  }

  getString(key: string): string | undefined {
    const { found, text } = this.#table;
    if (this.#read(key, found, undefined) === Found.Nothing) return undefined;
    const length = valueLength(found);
    return text.decode(this.#decode(found, text.room(length)), length);
  }

  /** Returns the value's length. Copies the value to the start of `target` only if it fits. */
  getInto(key: string, target: Bytes): number | undefined {
    const { found } = this.#table;
    const bytes = toBytes('target', target);
    const result = this.#read(key, found, bytes);
    if (result !== Found.Record) return result === Found.Nothing ? undefined : result;
    const length = valueLength(found);
    if (length <= bytes.length) this.#decode(found, bytes);
    else found.shrink();
    return length;
  }

  /** Does not count as a hit, a miss or a use. */
  has(key: string): boolean {
    return this.#tenancy.call(contains, this.#table.putKey(this.#table.given, key));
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
    const table = this.#table;
    const { found } = table;
    for (let outcome = Outcome.Stale; outcome === Outcome.Stale;) {
      const isPresent = this.#tenancy.call(load, {
        key: table.putKey(table.given, key),
        into: found,
        target: undefined,
      });
      const expected = isPresent ? found.bytes.slice(0, found.length) : null;
      const value = fn(isPresent ? this.#decode(found, new Uint8Array(valueLength(found))) : undefined);
      const bytes = value === undefined ? value : toValueBytes(value, table.text);
      outcome = this.#change(key, bytes, table.settings.ttlMs, expected);
    }
  }

  /** Removes every entry that is present throughout, one stripe at a time. */
  clear(): void {
    const table = this.#table;
    for (const stripe of table.stripes()) this.#run(() => table.locks.hold(stripe, clearStripe, stripe));
  }

  /** The entries that have not expired. */
  get size(): number {
    this.#settleCounts();
    return Atomics.load(this.#table.words, Top.Entries);
  }

  /** Each key that is present throughout, once, in no useful order. */
  keys(): IterableIterator<string> {
    this.#tenancy.demandOpen();
    return this.#walkKeys();
  }

  /** Exact when no other thread is in a call. Expired entries are removed first. */
  stats(): SharedCacheStats {
    this.#settleCounts();
    return this.#run(collectCacheStats);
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
    this.#tenancy.call(followRecoveries, undefined);
    return this.#tenancy.call(step, undefined);
  }

  #read(key: string, into: CacheRecord, target: Uint8Array | undefined): Found | number {
    return this.#tenancy.call(read, { key: this.#table.putKey(this.#table.given, key), into, target });
  }

  #decode<T extends Uint8Array>(record: CacheRecord, target: T): T {
    const isWhole = takeValue(record, target, this.#table.pageSize);
    record.shrink();
    if (!isWhole) throw corrupt(this.#pool.name, 'a stored value cannot be decoded');
    return target;
  }

  #change(key: string, bytes: Uint8Array | undefined, ttlMs: number, expected: Uint8Array | null | undefined): Outcome {
    const table = this.#table;
    const record = table.putKey(table.given, key);
    try {
      if (bytes !== undefined) putValue(record, bytes, table);
      if (bytes !== undefined) refuseOversize(table, record);
      const change = { record, hasValue: bytes !== undefined, ttlMs, expected, head: 0 };
      const outcome = this.#tenancy.call(apply, change, Outcome.Done);
      if (outcome >= Outcome.NoEntries) throw fullError(table, record, outcome);
      return outcome;
    } finally {
      try {
        record.shrink();
        table.passing.shrink();
      } catch {
        // The stack has no room, and a change that is made must not fail.
      }
    }
  }

  *#walkKeys(): IterableIterator<string> {
    const table = this.#table;
    for (const stripe of table.stripes()) yield* this.#run(() => table.locks.hold(stripe, keysOf, stripe));
  }
}

function clearStripe(table: Table, stripe: number): void {
  for (const head of table.headsOf(stripe)) drop(table, head);
}
