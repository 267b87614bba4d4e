/** Finds memory for a structure's objects, and says how much the pool has left. */
import type { Heap } from '../heap/heap.js';
import { pageCount, lowWatermark, pagesFree } from '../heap/pages/page-allocator.js';
import {
  cachedCost,
  drain,
  hasReadySlot,
  raiseCosts,
  reserveSlot,
  reserveWholePages,
  trimThreadCache,
} from '../heap/handles/thread-cache.js';
import { emptySlots, estimateFreeable } from '../heap/pages/zspages.js';
import { Header } from '../layout/words.js';
import { reserveOrReclaim } from '../pool/slow-path.js';
import { compact } from '../maintenance/compact.js';
import { compactAhead, isSliced, slice, wantsSlice } from '../maintenance/slices.js';
import { pageStats } from '../maintenance/stats.js';

/**
 * Says that this thread's cache has a slot ready for its next draft. The number is the size word that the draft will
 * get, and names no slot. So a reservation that goes unused needs no release.
 */
export type Reservation = number;
export const NO_RESERVATION: Reservation = -1;

/** The pool's memory, as a structure sees it. These methods run inside `ThreadContext.call`, with no lock held. */
export class Space {
  readonly #heap: Heap;
  readonly pages: number;
  /** A structure that evicts keeps this many pages free or freeable, so that compaction can go in slices. It may be 0. */
  readonly lowWatermark: number;
  /** The smallest size that takes a page to itself. */
  readonly hugeSize: number;

  constructor(heap: Heap) {
    this.#heap = heap;
    this.pages = pageCount(heap);
    this.lowWatermark = isSliced(heap) ? lowWatermark(heap) : 0;
    this.hugeSize = heap.geometry.hugeClassSize;
  }

  get pagesUsed(): number {
    return Atomics.load(this.#heap.words, Header.PagesUsed);
  }

  get pagesFree(): number {
    return pagesFree(this.#heap);
  }

  /** The pages that compaction could free. It is an estimate while other threads work. */
  get freeablePages(): number {
    return estimateFreeable(this.#heap);
  }

  /** Whether the last `reserve` failed because object numbers had run out, rather than pages. */
  get isOutOfHandles(): boolean {
    return this.#heap.spares.count === 0;
  }

  /** The pages that an object of this size needs in an empty pool. */
  pagesFor(size: number): number {
    const heap = this.#heap;
    const sizeClass = heap.classOfSize(size);
    return sizeClass === heap.geometry.whole ? Math.ceil(size / heap.pageSize) : sizeClass.pagesPerZspage;
  }

  /**
   * Reserves a slot for one draft from the memory that is free now, or returns `NO_RESERVATION`. Its work does not grow
   * with the pool.
   */
  reserve(size: number): Reservation {
    return hasReadySlot(this.#heap, size) ? size : this.#reserveBy(reserveSlot, size);
  }

  #reserveBy(reserve: (heap: Heap, size: number) => Reservation, size: number): Reservation {
    const heap = this.#heap;
    compactAhead(heap);
    const reservation = reserve(heap, size);
    if (reservation !== NO_RESERVATION || cachedCost(heap) === 0) return reservation;
    drain(heap);
    return reserve(heap, size);
  }

  /**
   * As `reserve`, for a pool that may be too small to give each size class a zspage. Once an eighth of the pool lies in
   * empty slots, or if too few pages are free, it opens no zspage of several pages for this size. A large object then
   * gets whole pages, and a small one is padded to a power of two, whose zspages have one page. So the draft may be
   * up to `maxPadding` bytes longer than `size`.
   */
  reservePadded(size: number, maxPadding: number): Reservation {
    return hasReadySlot(this.#heap, size) ? size : this.#refillPadded(size, maxPadding);
  }

  #refillPadded(size: number, maxPadding: number): Reservation {
    const heap = this.#heap;
    const sizeClass = heap.classOfSize(size);
    const padded = size > heap.pageSize ? size : 1 << (32 - Math.clz32(size - 1));
    if (sizeClass.pagesPerZspage === 1 || sizeClass.objsPerZspage === 1 || padded - size > maxPadding)
      return this.reserve(size);
    if (emptySlots(heap, sizeClass) > 0 || !this.#isSparse()) {
      const reservation = this.reserve(size);
      if (reservation !== NO_RESERVATION) return reservation;
    }
    return size > heap.pageSize ? this.#reserveBy(reserveWholePages, size) : this.reserve(padded);
  }

  /** Whether over an eighth of the pool lies in empty slots. It is an estimate while other threads work. */
  #isSparse(): boolean {
    const heap = this.#heap;
    if (this.pagesUsed <= this.pages / 8) return false;
    let emptyBytes = 0;
    for (const sizeClass of heap.geometry.classes) emptyBytes += emptySlots(heap, sizeClass) * sizeClass.size;
    return emptyBytes > (this.pages / 8) * heap.pageSize;
  }

  /**
   * As `reserve`, but it also recovers dead threads' memory, compacts, and takes other threads' cached slots. That
   * sweeps all objects, so it is for a call that would otherwise fail.
   */
  reserveOrReclaim(size: number): Reservation {
    return reserveOrReclaim(this.#heap, size);
  }

  /** Compacts the whole pool, and returns the pages freed. */
  compact(): number {
    return compact(this.#heap);
  }

  /** Compacts, and stops as soon as that has freed a page. Returns whether it has. */
  compactUntilFree(): boolean {
    const heap = this.#heap;
    if (!isSliced(heap)) return compact(heap) > 0;
    const progress = { objectsMoved: 0, pagesFreed: 0 };
    const free = pagesFree(heap);
    // The sweep of the handle table that is under way may be nearly over, so allow for two.
    for (
      let left = 2 * heap.words[Header.EntryTop] + 2 ** 16;
      left > 0 && progress.pagesFreed === 0 && pagesFree(heap) <= free;
    ) {
      if (!wantsSlice(heap, Infinity)) return false;
      left -= 64 + slice(heap, progress);
    }
    return progress.pagesFreed > 0 || pagesFree(heap) > free;
  }

  /** Gives back the freed slots that exceed the budget of this thread's cache. Every call does so at its end anyway. */
  trimThreadCache(): void {
    trimThreadCache(this.#heap);
  }

  /** Gives back every slot in this thread's cache, so that other threads can use the memory. */
  flushThreadCache(): void {
    drain(this.#heap);
  }

  /**
   * Makes this thread cache fewer freed slots from now on, by charging each as a whole zspage. One cached slot can keep
   * a zspage from being freed, and that is much of a small pool.
   */
  limitThreadCache(): void {
    raiseCosts(this.#heap, ({ pagesPerZspage }) => pagesPerZspage * this.#heap.pageSize);
  }

  pageStats(): { pagesUsed: number; pagesUsedMax: number; pagesCompacted: number } {
    return pageStats(this.#heap);
  }
}
