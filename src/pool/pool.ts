/// <reference lib="esnext.disposable" preserve="true" />
/**
 * The public `Pool` class. Its methods check their arguments, try the fast path and otherwise call the layers below.
 */
import { type Bytes, toBytes, toChoice, toObjectSize, toOffset } from '../arguments.js';
import { invalidArgument, refuseConstruction } from '../errors.js';
import { entryOf, generationOf, type Handle } from '../layout/handle.js';
import { createPoolBuffer } from '../layout/header.js';
import { read, readInto, readString, write } from '../heap/access/read-write.js';
import { allocateFast, copyFast, putFast, freeFast, unmapFast } from '../heap/fast-path.js';
import type { Heap } from '../heap/heap.js';
import { map, unmap } from '../heap/access/mappings.js';
import { exists, invalidHandle, sizeIfLive } from '../heap/handles/objects.js';
import { withMapping } from '../heap/access/with-mapped.js';
import { Alert, Header } from '../layout/words.js';
import { type PoolOptions, toSettings } from '../layout/options.js';
import { INSPECT, type Inspect } from '../platform/host.js';
import { sharedText } from '../platform/text.js';
import type { PoolStats } from '../maintenance/stats-types.js';
import { type WatchableWorker, watchWorker } from '../sync/death-notices.js';
import { openByName } from '../named/open.js';
import type { OpenOptions } from '../named/types.js';
import { poolBlueprint } from './blueprint.js';
import { attach, type Attachment, detach } from './attachment.js';
import { enter, flushThreadCache, isDestroyed, refuseCall, releaseIfDestroyed } from './housekeeping.js';
import { check } from '../maintenance/check.js';
import { compact } from '../maintenance/compact.js';
import { pageMap } from '../maintenance/page-map.js';
import { recover, recoverFully } from '../maintenance/recover.js';
import { collectStats, handleAt } from '../maintenance/stats.js';
import { type JoinedScope, joinScope, newScope, type Scope } from './scope.js';
import { allocateFilled, allocateSlowly, putSlowly, freeOrThrow, tryAllocateSlowly } from './slow-path.js';

/** Read only, write only (every byte must be written), or both. */
export type MapMode = 'ro' | 'wo' | 'rw';

/** @internal Gives the layers above the heap of an open pool. It does no housekeeping: see `enter`. */
export let heapOf: (pool: Pool) => Heap;

/** @internal */
export let isOpen: (pool: Pool) => boolean;

/** @internal As `destroy`. `wakeWaiters` runs once calls are refused, while this thread still has the memory. */
export let destroyPool: (pool: Pool, wakeWaiters?: () => void) => void;

/** The attachment of the `Pool` under construction. */
let opening: Attachment | undefined;

/**
 * An allocator in one `SharedArrayBuffer`. Any attached thread may make any call at any time, on
 * any object, whichever thread made it.
 */
export class Pool {
  // These two are set by their initializers, because V8 treats a field that has only ever had one value as a constant.
  // A private field that the constructor sets was `undefined` before, which makes `malloc` and `free` a fifth slower.
  readonly #attachment: Attachment = opening ?? refuseConstruction('Pool');
  readonly #heap: Heap = this.#attachment.heap as Heap;
  readonly #buffer: SharedArrayBuffer;
  /** 1 once this `Pool` is detached. It is a number so that the fast paths can test it together with their other flags. */
  #isDetached: number = 0;

  static {
    heapOf = (pool: Pool): Heap => {
      if (typeof pool !== 'object' || pool === null || !(#heap in pool))
        throw invalidArgument('pool', 'a Pool (for a cache, cache.pool)', pool);
      return pool.#open();
    };
    destroyPool = (pool: Pool, wakeWaiters?: () => void): void => {
      const heap = pool.#open();
      // The name goes first. If the thread dies in between, the memory works on for those who have it.
      pool.#attachment.connection?.unlink();
      Atomics.or(heap.words, Header.Alert, Alert.Destroyed);
      wakeWaiters?.();
      pool.detach();
      releaseIfDestroyed(heap);
    };
    isOpen = (pool: Pool): boolean => !pool.#isDetached && !isDestroyed(pool.#heap);
  }

  private constructor(buffer: SharedArrayBuffer) {
    opening = undefined;
    this.#buffer = buffer;
  }

  /** Makes a pool and attaches this thread. The system commits its memory only as it is used. */
  static create(options: PoolOptions): Pool {
    return Pool.attach(createPoolBuffer(toSettings(options)));
  }

  /** Opens a pool in this thread, from its `buffer`. Attaching again is cheap, so a task can do it every time. */
  static attach(buffer: SharedArrayBuffer): Pool {
    opening = attach(buffer);
    return new Pool(buffer);
  }

  /**
   * Opens the pool of this name, which all of this user's processes on a Linux machine share. If there is none, it makes
   * one from the options, or with no options throws `ERR_ZS_NOT_FOUND`. The pool lasts until `destroy` or a reboot.
   */
  static open(name: string, options: Partial<Omit<PoolOptions, 'name'>> & OpenOptions = {}): Pool {
    return openByName(name, options, { kind: 'pool', blueprint: poolBlueprint, attach: Pool.attach });
  }

  /** Holds all state. Send it to other threads, and `attach` there. */
  get buffer(): SharedArrayBuffer {
    return this.#buffer;
  }

  /** As given to `create`. It is shown in stats and errors. */
  get name(): string {
    return this.#heap.name;
  }

  /** The bytes that objects can take. */
  get capacity(): number {
    return this.#heap.settings.capacity;
  }

  /** The largest object, in bytes. */
  get maxObjectSize(): number {
    return this.#heap.settings.maxObjectSize;
  }

  /** The unit in which the pool hands memory to its size classes. */
  get pageSize(): number {
    return this.#heap.pageSize;
  }

  /** The most pages that a size class takes at a time. */
  get chainSize(): number {
    return this.#heap.settings.chainSize;
  }

  /** The smallest size that takes a page to itself. */
  get hugeClassSize(): number {
    return this.#heap.geometry.hugeClassSize;
  }

  /** Resolves once other threads can tell if this one dies. Only browsers have anything to wait for. */
  get ready(): Promise<void> {
    return this.#attachment.ready;
  }

  /** Allocates 1 to `maxObjectSize` bytes, with unspecified contents. Throws `ERR_ZS_OUT_OF_MEMORY` if the pool is full. */
  malloc(size: number): Handle {
    // The `+` tells V8 that both sides give a number, so that it does not box the handle.
    return allocateFast(this.#heap, size, this.#isDetached) || (+mallocSlowly.call(this, size) as Handle);
  }

  /** As `malloc`, but `undefined` when the pool is out of memory. */
  tryMalloc(size: number): Handle | undefined {
    const handle = allocateFast(this.#heap, size, this.#isDetached);
    return handle !== 0 ? handle : tryMallocSlowly.call(this, size);
  }

  /** Allocates an object of zeros. */
  calloc(size: number): Handle {
    const heap = this.#enter();
    return allocateFilled(heap, toObjectSize(size, heap.settings.maxObjectSize));
  }

  /** Allocates an object that holds a copy of `bytes`, or a string as UTF-8. It may be empty. */
  put(bytes: Bytes | string): Handle {
    if (this.#isDetached) this.#refuse();
    const heap = this.#heap;
    const handle = putFast(heap, bytes);
    return handle !== 0 ? handle : (+putSlowly.call(undefined, heap, bytes) as Handle);
  }

  /** A new scope, owned by this thread. Closing it frees all that any thread has allocated in it. */
  openScope(): Scope {
    return newScope(() => this.#enter(), this.#buffer, this.#attachment);
  }

  /** The scope with this `id`, to allocate in from any thread. Throws `ERR_ZS_CLOSED` if it has been closed. */
  joinScope(id: number): JoinedScope {
    return joinScope(() => this.#enter(), this.#buffer, id);
  }

  /** Frees an object, from any thread. Its handle dies at once, and views that are mapped stay valid until `unmap`. */
  free(handle: Handle): void {
    if (!freeFast(this.#heap, handle, this.#isDetached)) freeSlowly.call(this, handle);
  }

  /** Whether `handle` was live a moment ago; false for any junk. */
  has(handle: unknown): boolean {
    const heap = this.#enter();
    return exists(heap, entryOf(handle, heap.maxObjects), generationOf(handle));
  }

  /** The object's size in bytes, as it was asked for. */
  sizeOf(handle: Handle): number {
    const heap = this.#enter();
    const size = sizeIfLive(heap, entryOf(handle, heap.maxObjects), generationOf(handle));
    if (size < 0) throw invalidHandle(heap, handle);
    return size;
  }

  /** The live handles: once each if live throughout, and perhaps those made or freed meanwhile. */
  handles(): IterableIterator<Handle> {
    this.#enter();
    return this.#walkHandles();
  }

  /** Copies `bytes` to `offset` of the object. Threads may write disjoint ranges at once. */
  write(handle: Handle, bytes: Bytes, offset: number = 0): void {
    const heap = this.#enter();
    const source = toBytes('bytes', bytes);
    const start = toOffset(offset);
    if (copyFast(heap, handle, source, start, true) < 0) write.call(undefined, heap, handle, source, start);
  }

  /** A copy of the object's bytes that owns its whole buffer, so it can be transferred. `readInto` is the fast way. */
  read(handle: Handle): Uint8Array<ArrayBuffer> {
    return read(this.#enter(), handle);
  }

  /** The object's bytes, decoded as UTF-8. */
  readString(handle: Handle): string {
    return readString(this.#enter(), handle, sharedText());
  }

  /** Copies from `offset` of the object until it or `target` ends, and returns the count. */
  readInto(handle: Handle, target: Bytes, offset: number = 0): number {
    const heap = this.#enter();
    const into = toBytes('target', target);
    const start = toOffset(offset);
    const count = copyFast(heap, handle, into, start, false);
    return count >= 0 ? count : readInto.call(undefined, heap, handle, into, start);
  }

  /**
   * Keeps the object in place, and returns a 16-byte aligned view of it, good until `unmap`. An object that
   * lies in pages that are not adjacent gets a private copy, written back at `unmap` unless `'ro'`. So a
   * writable mapping must be the object's only user, and a view is no place for `Atomics`.
   */
  map(handle: Handle, mode: MapMode = 'rw'): Uint8Array {
    return map(this.#enter(), handle, isWritable(mode)).view;
  }

  /** Ends one `map` of this thread, even if the object has been freed since. */
  unmap(handle: Handle): void {
    // This skips the housekeeping, so that it never fails on a lock timeout.
    if (this.#isDetached || !unmapFast(this.#heap, handle)) unmap(this.#open(), handle);
  }

  /** Maps the object for the length of `fn`, or of the promise that `fn` returns. */
  withMapped<T>(handle: Handle, mode: MapMode, fn: (view: Uint8Array) => T): T {
    const heap = this.#enter();
    const writable = isWritable(mode);
    if (typeof fn !== 'function') throw invalidArgument('fn', 'a function', fn);
    return withMapping(heap, handle, writable, fn);
  }

  /** Moves objects together, in this thread and safely beside all other calls. Returns the pages freed. */
  compact(): number {
    const heap = this.#enter();
    // A dead thread's mappings would keep their objects in place.
    recover(heap, false);
    return compact(flushThreadCache(heap));
  }

  /** The index of the size class that holds objects of this size. */
  lookupClassIndex(size: number): number {
    const heap = this.#enter();
    return heap.classOfSize(toObjectSize(size, heap.settings.maxObjectSize)).index;
  }

  /** The pages in use. It is cheap enough for a gauge. */
  get totalPages(): number {
    return Atomics.load(flushThreadCache(this.#enter()).words, Header.PagesUsed);
  }

  /** Counts of objects and memory, exact when no other thread is in a call. It looks at every object, and blocks nobody. */
  stats(): PoolStats {
    return collectStats(flushThreadCache(this.#enter()));
  }

  /** A picture of the pool, with a value for each page: 0 if it is free, or else how full it is, from 1 to 100. */
  pageMap(): Uint8Array<ArrayBuffer> {
    return pageMap(this.#enter());
  }

  /** Throws `ERR_ZS_CORRUPT` if the pool's own records are damaged. Other threads may have to wait for it. */
  check(): void {
    check(this.#enter());
  }

  /** Treats this worker's `exit` as proof of its death. Call it while the worker runs. */
  watch(worker: WatchableWorker): void {
    watchWorker(this.#open().threads, worker);
  }

  /** Cleans up after every thread known to be dead, and returns how many. It also happens by itself. */
  recover(): number {
    const heap = this.#open();
    return recoverFully(heap, heap.unfinished !== 0);
  }

  /** Closes this `Pool`. The thread's last also closes its scopes and unmaps its views. Other objects stay. */
  detach(): void {
    if (this.#isDetached) return;
    detach(this.#attachment);
    this.#isDetached = 1;
  }

  /** Detaches, for `using`. */
  [Symbol.dispose](): void {
    this.detach();
  }

  /** Makes later calls, in every thread, throw `ERR_ZS_CLOSED`. */
  destroy(): void {
    destroyPool(this);
  }

  /** @internal */
  [INSPECT](_: number, options: object, inspect: Inspect): string {
    const { name, capacity, pageSize } = this;
    const figures = isOpen(this) ? { pagesUsed: this.#heap.words[Header.PagesUsed] } : { closed: true };
    return `Pool ${inspect({ name, capacity, pageSize, ...figures }, options)}`;
  }

  #enter(): Heap {
    if (this.#isDetached) this.#refuse();
    return enter(this.#heap);
  }

  #open(): Heap {
    if (this.#isDetached || isDestroyed(this.#heap)) this.#refuse();
    return this.#heap;
  }

  #refuse(): never {
    return refuseCall(this.#heap);
  }

  *#walkHandles(): IterableIterator<Handle> {
    const top = Atomics.load(this.#open().words, Header.EntryTop);
    for (let entry = 1; entry <= top; entry++) {
      const handle = handleAt(this.#open(), entry);
      if (handle !== undefined) yield handle;
    }
  }
}

// The methods reach these slow paths through `call`. That keeps V8 from inlining them, after which the methods would be
// too large to inline into the user's loop.

function mallocSlowly(this: Pool, size: number): Handle {
  return allocateSlowly(heapOf(this), size);
}

function tryMallocSlowly(this: Pool, size: number): Handle | undefined {
  return tryAllocateSlowly(heapOf(this), size);
}

function freeSlowly(this: Pool, handle: Handle): void {
  freeOrThrow(heapOf(this), handle);
}

function isWritable(mode: MapMode): boolean {
  return mode === 'rw' || (mode !== 'ro' && toChoice('mode', mode, ['ro', 'wo', 'rw']) === 'wo');
}
