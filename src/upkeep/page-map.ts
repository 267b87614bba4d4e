import type { Heap } from '../heap/heap.js';
import { Page } from '../layout.js';

/**
 * A picture of the pool's first `pages` pages in at most `cells` values, each for one evenly spaced
 * page: 0 if it is free, or else how full its zspage is, from 1 to 100. It takes no lock.
 */
export function pageMap(heap: Heap, pages: number, cells: number): Uint8Array {
  const stride = Math.max(1, pages / cells);
  return Uint8Array.from({ length: Math.min(pages, cells) }, (_: unknown, cell: number): number => {
    const page = 1 + Math.floor(cell * stride);
    const sizeClass = heap.classOfPage(page);
    if (sizeClass === undefined) return 0;
    const used = heap.words[heap.pageRecord(heap.zspageOf(page)) + Page.Used];
    return Math.max(1, Math.min(100, Math.floor((100 * used) / sizeClass.objsPerZspage)));
  });
}
