import type { Heap } from '../heap/heap.js';
import { pageCount } from '../heap/pages.js';
import { drain, stock, tidy } from '../heap/thread-cache.js';
import { estimateFreeable } from '../heap/zspages.js';
import { Header } from '../layout/words.js';
import { supply } from '../pool/slow-path.js';
import { compact } from '../upkeep/compact.js';
import { pageStats } from '../upkeep/stats.js';

/** Names memory that is ready for the thread's next draft. */
export type Stock = number;
export const NO_STOCK: Stock = -1;

/** Memory for drafts: how much there is, and the means to get it. They run inside a call, with no lock held. */
export class Room {
  readonly #heap: Heap;
  readonly pages: number;
  /** The smallest size that takes a page to itself. */
  readonly hugeSize: number;

  constructor(heap: Heap) {
    this.#heap = heap;
    this.pages = pageCount(heap);
    this.hugeSize = heap.geometry.hugeClassSize;
  }

  get pagesUsed(): number {
    return Atomics.load(this.#heap.words, Header.PagesUsed);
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
