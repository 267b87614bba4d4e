import type { Heap } from '../heap/heap.js';
import { pageCount, lowWatermark, pagesFree } from '../heap/pages/page-allocator.js';
import { drain, hasReadySlot, reserveSlot, trimCache } from '../heap/handles/thread-cache.js';
import { estimateFreeable } from '../heap/pages/zspages.js';
import { Header } from '../layout/words.js';
import { tryReserve } from '../pool/slow-path.js';
import { compact } from '../maintenance/compact.js';
import { compactAhead, isSliced, slice, wantsSlice } from '../maintenance/slices.js';
import { pageStats } from '../maintenance/stats.js';

/** Names memory that is ready for the thread's next draft. */
export type Reservation = number;
export const NO_RESERVATION: Reservation = -1;

/** Memory for drafts: how much there is, and the means to get it. They run inside a call, with no lock held. */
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

  /** The pages that compaction could free: an estimate while others work. */
  get freeablePages(): number {
    return estimateFreeable(this.#heap);
  }

  /** Whether the last `reserveSlot` failed for want of object numbers, and not of pages. */
  get lacksNumbers(): boolean {
    return this.#heap.spareCount === 0;
  }

  /** The pages that an object of this size needs in an empty pool. */
  pagesFor(size: number): number {
    return this.#heap.classOfSize(size).pagesPerZspage;
  }

  /** Readies memory for one draft, from what is free now, or returns `NO_RESERVATION`. Its work does not grow with the pool. */
  reserve(size: number): Reservation {
    const heap = this.#heap;
    if (hasReadySlot(heap, size)) return size;
    compactAhead(heap);
    const reservation = reserveSlot(heap, size);
    if (reservation !== NO_RESERVATION || heap.cacheLoad === 0) return reservation;
    drain(heap);
    return reserveSlot(heap, size);
  }

  /** As `reserveSlot`, by every means that the pool has. It sweeps all objects, so it is for a call that would otherwise fail. */
  reserveAtAnyCost(size: number): Reservation {
    return tryReserve(this.#heap, size);
  }

  /** Returns the pages freed. */
  compact(): number {
    return compact(this.#heap);
  }

  /** Compacts, and stops as soon as that has freed a page. Returns whether it has. */
  compactUntilFree(): boolean {
    const heap = this.#heap;
    if (!isSliced(heap)) return compact(heap) > 0;
    const progress = { objectsMoved: 0, pagesFreed: 0 };
    const free = pagesFree(heap);
    // The sweep under way may be nearly over, so it takes up to two.
    for (
      let left = 2 * heap.words[Header.EntryTop] + 2 ** 16;
      left > 0 && progress.pagesFreed === 0 && pagesFree(heap) <= free;
    ) {
      if (!wantsSlice(heap, Infinity)) return false;
      left -= 64 + slice(heap, progress);
    }
    return progress.pagesFreed > 0 || pagesFree(heap) > free;
  }

  /** Gives back what this thread may not keep of the memory that it has freed. A call does so at its end. */
  trimCache(): void {
    trimCache(this.#heap);
  }

  /** Gives back all that this thread keeps. */
  flushCache(): void {
    drain(this.#heap);
  }

  /** Has this thread keep little freed memory. One kept slot can hold a whole zspage, which is much of a small pool. */
  limitCache(): void {
    this.flushCache();
    this.#heap.raiseCosts(({ pagesPerZspage }) => pagesPerZspage * this.#heap.pageSize);
  }

  pageStats(): { pagesUsed: number; pagesUsedMax: number; pagesCompacted: number } {
    return pageStats(this.#heap);
  }
}
