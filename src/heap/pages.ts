/** The page allocator. A page is free when its owner word is 0; the set of free pages is derived from that. */
import { Alert, Header, Owner, Page, type PageIndex } from '../layout/words.js';
import type { SizeClass } from '../layout/size-classes.js';
import { locked } from '../sync/lock.js';
import { signalScarcity } from './alerts.js';
import type { Heap } from './heap.js';
import { lowestBit } from './index-set.js';

/** How many blocks of 32 pages are searched for a run of adjacent ones. */
const SEARCHED_BLOCKS = 8;

export function pageCount(heap: Heap): number {
  return heap.settings.capacity / heap.pageSize;
}

/** Chains enough pages for a zspage and returns the first, or 0 if too few are free. The caller holds the class's lock. */
export function takePages(heap: Heap, sizeClass: SizeClass): PageIndex {
  return locked(heap, Header.PageLock, chainPages, sizeClass);
}

/** Frees the pages of a zspage that no entry points into. The caller holds the class's lock. */
export function releasePages(heap: Heap, zspage: PageIndex): void {
  locked(heap, Header.PageLock, unchainPages, zspage);
}

function chainPages(heap: Heap, sizeClass: SizeClass): PageIndex {
  const { words } = heap;
  const count = sizeClass.pagesPerZspage;
  if (words[Header.PagesUsed] + count > pageCount(heap)) return 0;
  const run = takeRun(heap, count);
  const zspage = run || takeAny(heap);
  for (let page = zspage, taken = 1; page !== 0; taken++) {
    const next = taken === count ? 0 : run ? page + 1 : takeAny(heap);
    words[heap.pageRecord(page) + Page.Next] = next;
    // If the thread dies from here on, the class's repair finds pages with no object and frees them.
    words[heap.pageRecord(page) + Page.Owner] = (zspage << Owner.Shift) | sizeClass.index;
    page = next;
  }
  setPagesUsed(heap, words[Header.PagesUsed] + count);
  return zspage;
}

/** Takes adjacent pages, over which a straddling object maps with no copy. Returns the first, or 0. */
function takeRun(heap: Heap, count: number): PageIndex {
  const { words, freePages } = heap;
  let block = freePages.nextBlock(-1);
  for (let searched = 0; block >= 0 && searched < SEARCHED_BLOCKS; searched++) {
    let starts = freePages.block(block);
    for (let length = 1; length < count; length++) starts &= starts >>> 1;
    if (starts !== 0) {
      const first = lowestBit(starts);
      freePages.remove(block, ((1 << count) - 1) << first);
      return block * 32 + first;
    }
    block = freePages.nextBlock(block);
  }
  // Untouched pages are adjacent, but they cost the process memory: few holes may be left behind for them.
  const top = words[Header.PageTop];
  if (top + count > pageCount(heap) || top - words[Header.PagesUsed] > 16 + (top >> 7)) return 0;
  words[Header.PageTop] = top + count;
  return top + 1;
}

function takeAny(heap: Heap): PageIndex {
  const block = heap.freePages.nextBlock(-1);
  if (block < 0) return ++heap.words[Header.PageTop];
  const bit = lowestBit(heap.freePages.block(block));
  heap.freePages.remove(block, 1 << bit);
  return block * 32 + bit;
}

function unchainPages(heap: Heap, zspage: PageIndex): void {
  for (let page = zspage; page !== 0; page = heap.words[heap.pageRecord(page) + Page.Next]) releasePage(heap, page);
}

/** The caller holds the lock of the page's class, and that of the free pages. */
export function releasePage(heap: Heap, page: PageIndex): void {
  heap.words[heap.pageRecord(page) + Page.Owner] = 0;
  heap.freePages.add(page);
  setPagesUsed(heap, heap.words[Header.PagesUsed] - 1);
}

export function setPagesUsed(heap: Heap, used: number): void {
  const { words } = heap;
  words[Header.PagesUsed] = used;
  if (used > words[Header.PagesUsedMax]) words[Header.PagesUsedMax] = used;
  const pages = pageCount(heap);
  signalScarcity(heap, Alert.FewPages, pages - used, Math.max(heap.settings.chainSize, pages >> 6));
}
