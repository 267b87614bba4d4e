import type { Heap } from '../heap/heap.js';
import { pageCount, pageReserve, pagesFree } from '../heap/pages.js';
import { drain, isStocked, stock, tidy } from '../heap/thread-cache.js';
import { estimateFreeable } from '../heap/zspages.js';
import { Header } from '../layout/words.js';
import { supply } from '../pool/slow-path.js';
import { compact } from '../upkeep/compact.js';
import { compactAhead, isSliced, slice, wantsSlice } from '../upkeep/slices.js';
import { pageStats } from '../upkeep/stats.js';

/** Names memory that is ready for the thread's next draft. */
export type Stock = number;
export const NO_STOCK: Stock = -1;

/** Memory for drafts: how much there is, and the means to get it. They run inside a call, with no lock held. */
export class Room {
  readonly #heap: Heap;
  readonly pages: number;
  /** A structure that evicts keeps this many pages free or freeable, so that compaction can go in slices. It may be 0. */
  readonly reserve: number;
  /** The smallest size that takes a page to itself. */
  readonly hugeSize: number;

  constructor(heap: Heap) {
    this.#heap = heap;
    this.pages = pageCount(heap);
    this.reserve = isSliced(heap) ? pageReserve(heap) : 0;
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

  /** Whether the last `stock` failed for want of object numbers, and not of pages. */
  get lacksNumbers(): boolean {
    return this.#heap.spareCount === 0;
  }

  /** The pages that an object of this size needs in an empty pool. */
  pagesFor(size: number): number {
    return this.#heap.classOfSize(size).pagesPerZspage;
  }

  /** Readies memory for one draft, from what is free now, or returns `NO_STOCK`. Its work does not grow with the pool. */
  stock(size: number): Stock {
    const heap = this.#heap;
    if (isStocked(heap, size)) return size;
    compactAhead(heap);
    const stocked = stock(heap, size);
    if (stocked !== NO_STOCK || heap.cacheLoad === 0) return stocked;
    drain(heap);
    return stock(heap, size);
  }

  /** As `stock`, by every means that the pool has. It sweeps all objects, so it is for a call that would otherwise fail. */
  stockAtAnyCost(size: number): Stock {
    return supply(this.#heap, size);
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
  tidy(): void {
    tidy(this.#heap);
  }

  /** Gives back all that this thread keeps. */
  giveBack(): void {
    drain(this.#heap);
  }

  /** Has this thread keep little freed memory. One kept slot can hold a whole zspage, which is much of a small pool. */
  keepLittle(): void {
    this.giveBack();
    this.#heap.raiseCosts(({ pagesPerZspage }) => pagesPerZspage * this.#heap.pageSize);
  }

  pageStats(): { pagesUsed: number; pagesUsedMax: number; pagesCompacted: number } {
    return pageStats(this.#heap);
  }
}
