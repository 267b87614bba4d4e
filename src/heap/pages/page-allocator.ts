/** The page allocator. A page is free when its owner word is 0; the set of free pages is derived from that. */
import { Header, Owner, Page, type PageIndex } from '../../layout/words.js';
import type { SizeClass } from '../../layout/size-classes.js';
import { locked } from '../../sync/lock.js';
import type { Heap } from '../heap.js';
import { lowestBit } from '../index-set.js';
import { runStarts, type RunTree } from './run-tree.js';

/** How many blocks of 32 pages are searched for a run of adjacent ones. */
const SEARCHED_BLOCKS = 8;
/** Objects of this size, like those larger than a page, justify a search of the whole pool for adjacent pages. */
const COSTLY_TO_COPY = 32768;

export function pageCount(heap: Heap): number {
  return heap.pageCount;
}

/** With fewer free pages than this the pool is short of them: threads cache less, and compaction begins. */
export function lowWatermark(heap: Heap): number {
  return Math.max(heap.settings.chainSize, pageCount(heap) >> 5);
}

export function pagesFree(heap: Heap): number {
  return pageCount(heap) - heap.words[Header.PagesUsed];
}

/** Chains `count` pages for a zspage and returns the first, or 0 if too few are free. The caller holds the class's lock. */
export function takePages(heap: Heap, sizeClass: SizeClass, count: number): PageIndex {
  // The count and the class are packed into one number, so that a refill makes no garbage.
  return locked(heap, Header.PageLock, chainPages, (count << Owner.Shift) | sizeClass.index);
}

/** Frees the pages of a zspage that no entry points into. The caller holds the class's lock. */
export function releasePages(heap: Heap, zspage: PageIndex): void {
  locked(heap, Header.PageLock, unchainPages, zspage);
}

function chainPages(heap: Heap, request: number): PageIndex {
  const { words, runs } = heap;
  const count = request >> Owner.Shift;
  const sizeClass = heap.geometry.byIndex[request & Owner.ClassMask];
  if (words[Header.PagesUsed] + count > pageCount(heap)) return 0;
  const isLarge = runs !== undefined && (sizeClass.size > heap.pageSize || sizeClass.size >= COSTLY_TO_COPY);
  const run = isLarge ? findAnyRun(heap, runs, count) : findNearRun(heap, count);
  const zspage = run || lowestFree(heap);
  let resident = 0;
  for (let first = zspage, left = count; left > 0;) {
    const length = run ? left : freeFrom(heap, first, left);
    setFree(heap, first, length, false);
    left -= length;
    const next = left > 0 ? lowestFree(heap) : 0;
    for (let page = first, end = first + length; page < end; page++) {
      const record = heap.pageRecord(page);
      words[record + Page.Next] = page + 1 < end ? page + 1 : next;
      if (words[record + Page.Used] !== 0) resident++;
      words[record + Page.Run] = end - page;
      // If the thread dies from here on, the class's repair finds pages with no object and frees them.
      words[record + Page.Owner] = (zspage << Owner.Shift) | sizeClass.index;
    }
    first = next;
  }
  words[Header.PagesResident] -= resident;
  heap.compactionDebt.addPages(count);
  setPagesUsed(heap, words[Header.PagesUsed] + count);
  return zspage;
}

/**
 * Searches the lowest free pages for `count` adjacent ones, and returns the first or 0. An object that straddles
 * adjacent pages can be mapped with no copy.
 */
function findNearRun(heap: Heap, count: number): PageIndex {
  const { words, freePages } = heap;
  let block = freePages.nextBlock(-1);
  for (let searched = 0; block >= 0 && searched < SEARCHED_BLOCKS; searched++) {
    const starts = runStarts(freePages.block(block), count);
    if (starts !== 0) return block * 32 + lowestBit(starts);
    block = freePages.nextBlock(block);
  }
  // Pages that were never used are adjacent, but touching them costs the process memory. So they are taken only while
  // few of the used pages are free.
  const top = words[Header.PageTop];
  if (top + count > pageCount(heap) || top - words[Header.PagesUsed] > 16 + (top >> 7)) return 0;
  raiseTop(heap, count);
  return top + 1;
}

function findAnyRun(heap: Heap, runs: RunTree, count: number): PageIndex {
  if (runs.longest < count) raiseTop(heap, Math.min(count, pageCount(heap) - heap.words[Header.PageTop]));
  return runs.find(count);
}

/** The lowest free page. The caller has checked that there is one, though it may never have been used. */
function lowestFree(heap: Heap): PageIndex {
  const block = heap.freePages.nextBlock(-1);
  if (block >= 0) return block * 32 + lowestBit(heap.freePages.block(block));
  raiseTop(heap, 1);
  return heap.words[Header.PageTop];
}

/** Counts up to `most` adjacent free pages, starting with the free page `first`. */
export function freeFrom(heap: Heap, first: PageIndex, most: number): number {
  const top = heap.words[Header.PageTop];
  let length = 1;
  while (length < most && first + length <= top && heap.freePages.has(first + length)) length++;
  return length;
}

function raiseTop(heap: Heap, count: number): void {
  const top = heap.words[Header.PageTop];
  heap.words[Header.PageTop] = top + count;
  if (count > 0) setFree(heap, top + 1, count, true);
}

/** Adds adjacent pages to the free set, or removes them. */
function setFree(heap: Heap, first: PageIndex, count: number, isFree: boolean): void {
  const last = first + count - 1;
  for (let block = first >> 5; block <= last >> 5; block++) {
    const bits = (block === first >> 5 ? -1 << first : -1) & (block === last >> 5 ? -1 >>> ~last : -1);
    if (isFree) heap.freePages.addBits(block, bits);
    else heap.freePages.remove(block, bits);
  }
  heap.runs?.refresh(first >> 5, last >> 5);
}

function unchainPages(heap: Heap, zspage: PageIndex): void {
  for (let first = zspage; first !== 0;) {
    const length = heap.words[heap.pageRecord(first) + Page.Run];
    releaseRun(heap, first, length);
    first = heap.words[heap.pageRecord(first + length - 1) + Page.Next];
  }
}

/** Frees adjacent pages. The caller holds the lock of their class and the lock of the free pages. */
export function releaseRun(heap: Heap, first: PageIndex, count: number): void {
  const { words } = heap;
  const stamp = heap.freesForRelease ? 1 : words[Header.Tick] + 1;
  for (let page = first; page < first + count; page++) {
    words[heap.pageRecord(page) + Page.Owner] = 0;
    words[heap.pageRecord(page) + Page.Used] = stamp;
  }
  words[Header.PagesResident] += count;
  setFree(heap, first, count, true);
  setPagesUsed(heap, heap.words[Header.PagesUsed] - count);
}

/** The pages of a zspage. Without its class's lock the answer is a guess. */
export function chainLength(heap: Heap, sizeClass: SizeClass, zspage: PageIndex): number {
  if (sizeClass !== heap.geometry.whole) return sizeClass.pagesPerZspage;
  const top = heap.words[Header.PageTop];
  let pages = 0;
  for (let page = zspage; page > 0 && page <= top && pages < sizeClass.pagesPerZspage; pages++) {
    page = heap.words[heap.pageRecord(page) + Page.Next];
  }
  return pages;
}

export function setPagesUsed(heap: Heap, used: number): void {
  const { words } = heap;
  words[Header.PagesUsed] = used;
  if (used > words[Header.PagesUsedMax]) words[Header.PagesUsedMax] = used;
}
