/// <reference lib="esnext.disposable" preserve="true" />
/**
 * Defines `SharedCache`, the public class, which checks its arguments and leaves the work to `operations/`.
 *
 * One `set` goes through these files:
 * 1. `operations/operations.ts` builds a record, which is the key and the compressed value, in private memory.
 * 2. `operations/write.ts` makes room (`eviction/`), and copies the record into pool objects (`table/pieces.ts`).
 * 3. `table/buckets.ts` links those objects into the hash table, under the lock of the key's stripe.
 *
 * `table/words.ts` explains the terms, and lists the words of shared memory.
 */
import { type Bytes, toBytes, toFunction } from '../arguments.js';
import { refuseConstruction, ZsmallocError } from '../errors.js';
import { type OpenOptions, type Pool, Region } from '../extension/index.js';
import { INSPECT, type Inspect } from '../platform/host.js';
import { checkIndex } from './operations/check.js';
import { collectCacheStats } from './operations/stats.js';
import { AS_TEXT, Found } from './operations/read.js';
import type { SharedCacheStats } from './operations/stats-types.js';
import { Outcome } from './operations/write.js';
import { toPrefix } from './records/key.js';
import { valueLength } from './records/value.js';
import { estimateEntries } from './table/entry-count.js';
import { type SetOptions, type SharedCacheOptions, ttlOf } from './table/options.js';
import { planCache } from './table/plan.js';
import { repairStripesAndMarkers } from './table/repair.js';
import { CACHE } from './table/words.js';
import { Operations, expiryAfter } from './operations/operations.js';
import { giveUpAllLoads, giveUpLoads } from './namespace/shared-wait.js';
import type { Namespace, NamespaceOptions, TimedNamespace } from './namespace/types.js';
import { NamespaceView } from './namespace/namespace.js';
import type { SnapshotSource } from './snapshot/source-types.js';
import { dump, load } from './snapshot/dump-load.js';

export type { OpenOptions, Pool };

/** One compressed cache in one `SharedArrayBuffer`, which every thread reads and writes synchronously. */
export class SharedCache {
  readonly #operations: Operations;

  private constructor(region: Region) {
    if (!(region instanceof Region)) refuseConstruction('SharedCache');
    this.#operations = new Operations(region);
  }

  /** Makes a cache and attaches this thread. Give it either `maxMemory` or `capacity`. */
  static create<MaxMemory extends number = never, Capacity extends number = never>(
    // The sizes' types are inferred only so that options whose type has neither do not compile.
    options: Omit<SharedCacheOptions, 'maxMemory' | 'capacity'> & {
      /** The most bytes that the cache may take in all. */
      maxMemory?: MaxMemory | undefined;
      /** Bytes for keys and values. The index is extra, and can add half as much again. */
      capacity?: Capacity | undefined;
    } & ([MaxMemory | Capacity] extends [never] ? { maxMemory: number } : unknown),
  ): SharedCache {
    return new SharedCache(Region.create(CACHE, planCache(options)));
  }

  /** Opens a cache in this thread, from its `buffer`. Attaching again is cheap. */
  static attach(buffer: SharedArrayBuffer): SharedCache {
    return new SharedCache(Region.attach(CACHE, buffer));
  }

  /**
   * Opens the cache of this name, which all of this user's processes on a Linux machine share. If there is none, it makes
   * one from the options, or with no options throws `ERR_ZS_NOT_FOUND`. The cache lasts until `destroy` or a reboot.
   */
  static open(name: string, options: Omit<SharedCacheOptions, 'name'> & OpenOptions = {}): SharedCache {
    return Region.openByName(CACHE, name, options, planCache, SharedCache.attach);
  }

  /** Holds all state. Send it to other threads, and `attach` there. */
  get buffer(): SharedArrayBuffer {
    return this.pool.buffer;
  }

  /** For `startCompactor`, `watch`, `ready` and `stats`. Its objects are the cache's: leave them alone. */
  get pool(): Pool {
    return this.#operations.context.pool;
  }

  /** Stores bytes, or a string as UTF-8. Readers see the whole old value or the whole new one. */
  set(key: string, value: Bytes | string, options?: SetOptions): this {
    const operations = this.#operations;
    operations.set(key, value, expiryAfter(ttlOf(options, operations.table.settings.ttlMs)));
    return this;
  }

  /** A copy of the value that owns its whole buffer, or `undefined`. `getInto` is the fast way. */
  get(key: string): Uint8Array<ArrayBuffer> | undefined {
    const operations = this.#operations;
    return operations.read(key, undefined) === Found.Nothing ? undefined : operations.bytesOf(operations.table.found);
  }

  /** The value decoded as UTF-8, or `undefined`. */
  getString(key: string): string | undefined {
    const operations = this.#operations;
    const result = operations.read(key, AS_TEXT);
    if (typeof result === 'string') return result;
    return result === Found.Nothing ? undefined : operations.stringOf(operations.table.found);
  }

  /** Returns the value's length, or `undefined`. Copies the value to the start of `target` only if it fits. */
  getInto(key: string, target: Bytes): number | undefined {
    const operations = this.#operations;
    const bytes = toBytes('target', target);
    const result = operations.read(key, bytes);
    if (result !== Found.Record) return result === Found.Nothing ? undefined : result;
    const { found } = operations.table;
    const length = valueLength(found);
    if (length <= bytes.length) operations.decodeInto(found, bytes);
    else found.releaseLargeBuffer();
    return length;
  }

  /** Whether the key is present. It does not count as a hit, a miss or a use. */
  has(key: string): boolean {
    return this.#operations.expiryOf(key) !== undefined;
  }

  /** The milliseconds until the key expires: `Infinity` if it never does, and `undefined` if it is absent. */
  remainingTtlMs(key: string): number | undefined {
    const now = Date.now();
    const expiry = this.#operations.expiryOf(key);
    return expiry === undefined ? undefined : expiry === 0 ? Infinity : expiry - now;
  }

  /** Removes the key, and returns whether it was present. */
  delete(key: string): boolean {
    return this.#operations.delete(key) === Outcome.Done;
  }

  /** Removes every key that starts with `prefix`, and returns how many. It looks at all keys, while other threads work on. */
  deletePrefix(prefix: string): number {
    return this.#operations.deletePrefix(toPrefix(prefix));
  }

  /**
   * Atomically replaces the value by what `fn` makes of it, or deletes it if that is `undefined`. `fn` runs again if the
   * value changes meanwhile. An entry that exists keeps its expiry, and `ttlMs` is for one that this call creates.
   */
  update(
    key: string,
    fn: (old: Uint8Array<ArrayBuffer> | undefined) => Bytes | string | undefined,
    options?: SetOptions,
  ): void {
    const operations = this.#operations;
    toFunction('fn', fn);
    operations.update(
      key,
      (old) => fn(old && operations.bytesOf(old)),
      ttlOf(options, operations.table.settings.ttlMs),
    );
  }

  /** Removes every entry that is present throughout, while other threads work on. */
  clear(): void {
    this.#operations.deletePrefix('');
  }

  /** The entries that had not expired when the call began. */
  get size(): number {
    return this.#operations.countEntries();
  }

  /** Each key with this prefix that is present throughout, once, in no useful order. */
  keys(prefix: string = ''): IterableIterator<string> {
    this.#operations.context.assertOpen();
    return this.#operations.keys(toPrefix(prefix));
  }

  /** As `keys`, with a copy of each value. It does not count as a hit or a use. */
  entries(prefix: string = ''): IterableIterator<[string, Uint8Array<ArrayBuffer>]> {
    return this.#operations.pairs(toPrefix(prefix), (record) => this.#operations.bytesOf(record));
  }

  /** As `entries()`. */
  [Symbol.iterator](): IterableIterator<[string, Uint8Array<ArrayBuffer>]> {
    return this.entries();
  }

  /** A view of strings, whose loads have a time limit. */
  namespace<T extends string = string>(
    prefix: string,
    options: NamespaceOptions<string> & { encoding: 'string'; timeoutMs: number },
  ): TimedNamespace<T>;
  /** A view of bytes, whose loads have a time limit. */
  namespace<T extends Uint8Array = Uint8Array>(
    prefix: string,
    options: NamespaceOptions<Uint8Array> & { encoding: 'bytes'; timeoutMs: number },
  ): TimedNamespace<T & Uint8Array<ArrayBuffer>, T>;
  /** A view of values of a type, whose loads have a time limit. */
  namespace<T = unknown>(prefix: string, options: NamespaceOptions<T> & { timeoutMs: number }): TimedNamespace<T>;
  /** A view of the keys behind `prefix` that stores strings, and has `fetch`. */
  namespace<T extends string = string>(
    prefix: string,
    options: NamespaceOptions<string> & { encoding: 'string' },
  ): Namespace<T>;
  /** A view of the keys behind `prefix` that stores bytes, and has `fetch`. */
  namespace<T extends Uint8Array = Uint8Array>(
    prefix: string,
    options: NamespaceOptions<Uint8Array> & { encoding: 'bytes' },
  ): Namespace<T & Uint8Array<ArrayBuffer>, T>;
  /** A view of the keys behind `prefix` that stores values of a type, as JSON by default, and has `fetch`. */
  namespace<T = unknown>(prefix: string, options?: NamespaceOptions<T>): Namespace<T>;
  namespace(prefix: string, options: object = {}): Namespace<unknown> {
    this.#operations.context.assertOpen();
    return new NamespaceView(this.#operations, prefix, options);
  }

  /** A snapshot, in chunks: every entry that is present throughout, with its expiry. Other threads work on meanwhile. */
  dump(): IterableIterator<Uint8Array<ArrayBuffer>>;
  dump(mistake?: unknown): IterableIterator<Uint8Array<ArrayBuffer>> {
    this.#operations.context.assertOpen();
    if (mistake !== undefined) {
      throw new ZsmallocError(
        'ERR_ZS_INVALID_ARGUMENT',
        'dump() takes no argument. To write a file, use pipeline(cache.dump(), createWriteStream(file)).',
      );
    }
    return dump(this.#operations);
  }

  /**
   * Stores the entries of a snapshot that have not expired, and resolves to how many. At any damage it rejects with
   * `ERR_ZS_BAD_SNAPSHOT`, and the sound entries before that stay.
   */
  load(chunks: SnapshotSource): Promise<number> {
    return load(this.#operations, chunks);
  }

  /** Counts of entries, hits and memory. They are exact when no other thread is in a call. */
  stats(): SharedCacheStats {
    return this.#operations.run(collectCacheStats, this.#operations.countEntries());
  }

  /** Throws `ERR_ZS_CORRUPT` if the cache's own records are damaged. It looks at every entry. */
  check(): void {
    this.pool.check();
    this.#operations.run(checkIndex, undefined);
  }

  /** Cleans up after every thread known to be dead, and returns how many. It also happens by itself. */
  recover(): number {
    const count = this.pool.recover();
    this.#operations.run(repairStripesAndMarkers, undefined);
    return count;
  }

  /** Closes this `SharedCache`, its namespaces and its `pool`. Entries stay. */
  detach(): void {
    giveUpLoads(this.#operations);
    this.pool.detach();
  }

  /** Detaches, for `using`. */
  [Symbol.dispose](): void {
    this.detach();
  }

  /** Makes later calls, in every thread, throw `ERR_ZS_CLOSED`. */
  destroy(): void {
    this.pool.destroy();
    giveUpAllLoads(this.#operations);
  }

  /** @internal Its `entries` include those that have expired and are not yet removed. */
  [INSPECT](_: number, options: object, inspect: Inspect): string {
    const { name, capacity } = this.pool;
    const { table } = this.#operations;
    return `SharedCache ${inspect({ name, capacity, entries: estimateEntries(table), maxEntries: table.settings.maxEntries }, options)}`;
  }
}
