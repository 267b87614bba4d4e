import type { Heap } from '../heap/heap.js';
import { pageCount } from '../heap/pages.js';
import { drain, refill, tidy } from '../heap/thread-cache.js';
import { estimateFreeable } from '../heap/zspages.js';
import { Header } from '../layout/words.js';
import { supply } from '../pool/slow-path.js';
import { compact } from '../upkeep/compact.js';
import { pageStats } from '../upkeep/stats.js';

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

  /** Readies memory for one draft, from what is free now. Its work does not grow with the pool. */
  stock(size: number): boolean {
    const heap = this.#heap;
    const sizeClass = heap.classOfSize(size);
    if (heap.ready[sizeClass.index] !== 0 || refill(heap, sizeClass)) return true;
    if (heap.cacheLoad === 0) return false;
    drain(heap);
    return refill(heap, sizeClass);
  }

  /** As `stock`, by every means that the pool has. It sweeps all objects, so it is for a call that would otherwise fail. */
  stockAtAnyCost(size: number): boolean {
    const sizeClass = this.#heap.classOfSize(size);
    return this.#heap.ready[sizeClass.index] !== 0 || supply(this.#heap, sizeClass);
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

  /** Has this thread keep no freed memory. One kept slot can hold a whole zspage, which is much of a small pool. */
  keepNothing(): void {
    this.#heap.cacheBudget = 0;
  }

  pageStats(): { pagesUsed: number; pagesUsedMax: number; pagesCompacted: number } {
    return pageStats(this.#heap);
  }
}
