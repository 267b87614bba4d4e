/** Reports how full each page is, for drawing a picture of the pool. */
import type { Heap } from '../heap/heap.js';
import { pageCount } from '../heap/pages/page-allocator.js';
import { Header, Page } from '../layout/words.js';

/** For each page: 0 if it is free, or else how full its zspage is, from 1 to 100. It takes no lock. */
export function pageMap(heap: Heap): Uint8Array<ArrayBuffer> {
  const map = new Uint8Array(pageCount(heap));
  for (let page = heap.words[Header.PageTop]; page > 0; page--) {
    const sizeClass = heap.classOfPage(page);
    if (sizeClass === undefined) continue;
    const used = heap.words[heap.pageRecord(heap.zspageOf(page)) + Page.Used];
    map[page - 1] = Math.max(1, Math.min(100, Math.floor((100 * used) / sizeClass.objsPerZspage)));
  }
  return map;
}
