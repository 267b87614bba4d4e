/**
 * Gives free pages back to the operating system. Each free page records the tick at which it was freed, and only pages
 * that have been free for a while are released. So a pool that churns at a steady size keeps its pages.
 */
import type { Heap } from '../heap/heap.js';
import { lowestBit } from '../heap/index-set.js';
import { moveToList } from '../heap/pages/zspages.js';
import type { SizeClass } from '../layout/size-classes.js';
import { Header, List, Page, type PageIndex } from '../layout/words.js';
import type { Discarder } from '../platform/discard.js';
import { yieldToWaiters, Lock, locked } from '../sync/lock.js';
import { compact, emptyMarked } from './compact.js';
import { Mover, type Progress } from './moves.js';

/** Releasing this much takes about 200 µs, during which no thread can take a page. */
const BYTES_PER_HOLD = 2 ** 21;
const BLOCKS_PER_HOLD = 256;

/** The free pages that are resident and were freed at `tick` or before. It takes no lock, and so is an estimate. */
export function countDisused(heap: Heap, tick: number): number {
  let count = 0;
  for (let block = heap.words[Header.PageTop] >> 5; block >= 0; block--) {
    for (let bits = heap.freePages.block(block); bits !== 0; bits &= bits - 1) {
      if (isDisused(heap, block * 32 + lowestBit(bits), tick)) count++;
    }
  }
  return count;
}

function isDisused(heap: Heap, page: PageIndex, tick: number): boolean {
  const stamp = heap.words[heap.pageRecord(page) + Page.Used];
  return stamp !== 0 && stamp - 1 <= tick && heap.freePages.has(page);
}

/** Packs the objects into the lowest pages, so that the free ones lie together. Those that this frees count as disused. */
export function packDown(heap: Heap, progress: Progress): void {
  heap.freesForRelease = true;
  try {
    compact(heap, progress);
    const used = heap.words[Header.PagesUsed];
    // The slack stops the objects near the boundary from being moved again at every pass.
    const boundary = used + (used >> 8) + heap.settings.chainSize;
    for (let page = heap.words[Header.PageTop]; page > boundary; page--) {
      const sizeClass = heap.classOfPage(page);
      const isMarked = heap.words[heap.pageRecord(heap.zspageOf(page)) + Page.List] === List.Draining;
      if (sizeClass === undefined || sizeClass === heap.geometry.whole || isMarked) continue;
      locked(heap, heap.classRecord(sizeClass), markOwner, { sizeClass, page });
    }
    emptyMarked(heap, new Mover(heap, progress, true));
  } finally {
    heap.freesForRelease = false;
  }
}

function markOwner(heap: Heap, { sizeClass, page }: { sizeClass: SizeClass; page: PageIndex }): void {
  if (heap.classOfPage(page) === sizeClass) moveToList(heap, sizeClass, heap.zspageOf(page), List.Draining);
}

interface Release {
  readonly discarder: Discarder;
  readonly tick: number;
  /** The next page to look at. */
  page: PageIndex;
  bytes: number;
  hasWaiters: boolean;
}

/** Releases the pages that were freed at `tick` or before, and returns the bytes. */
export function releaseDisused(heap: Heap, discarder: Discarder, tick: number): number {
  const release: Release = { discarder, tick, page: 1, bytes: 0, hasWaiters: false };
  while (release.page <= heap.words[Header.PageTop]) {
    locked(heap, Header.PageLock, releaseRun, release);
    if (release.hasWaiters) yieldToWaiters(heap);
  }
  return release.bytes;
}

/**
 * Releases the next run of disused pages, if one starts within `BLOCKS_PER_HOLD`. The lock keeps its pages free, and a
 * thread cannot be terminated inside the system call.
 */
function releaseRun(heap: Heap, release: Release): void {
  const { words, pageSize } = heap;
  const { discarder, tick } = release;
  const top = words[Header.PageTop];
  const isFree = (page: PageIndex): boolean => page <= top && heap.freePages.has(page);
  let first = release.page;
  const farthest = Math.min(top, first + 32 * BLOCKS_PER_HOLD);
  while (first <= farthest && !isDisused(heap, first, tick))
    first = heap.freePages.block(first >> 5) === 0 ? (first | 31) + 1 : first + 1;
  let end = first;
  while (end <= top && (end - first) * pageSize < BYTES_PER_HOLD && isDisused(heap, end, tick)) end++;
  release.page = end;
  release.hasWaiters = false;
  if (end === first) return;
  // The system's pages may straddle the pool's, so the range is widened over free neighbours.
  let [from, to] = [first, end];
  while ((first - from) * pageSize < discarder.pageSize && isFree(from - 1)) from--;
  while ((to - end) * pageSize < discarder.pageSize && isFree(to)) to++;
  const bytes = discarder.discard(heap.layout.pageZeroByte + from * pageSize, (to - from) * pageSize);
  // Pages that the system refused to take count as freed just now, so they are tried again once they are disused.
  const stamp = bytes < 0 ? words[Header.Tick] + 1 : 0;
  for (let page = first; page < end; page++) words[heap.pageRecord(page) + Page.Used] = stamp;
  if (bytes >= 0) {
    words[Header.PagesResident] -= end - first;
    release.bytes += Math.min(bytes, (end - first) * pageSize);
    releaseRecords(heap, discarder, first, end);
  }
  release.hasWaiters = (words[Header.PageLock] & Lock.Waiters) !== 0;
}

/** Releases the page records and slot bits of a long run too. Those of a released page are allowed to be all zeros. */
function releaseRecords(heap: Heap, discarder: Discarder, first: PageIndex, end: PageIndex): void {
  const { slotBits, slotWordsPerPage } = heap.layout;
  const isReleased = (page: PageIndex): boolean =>
    heap.freePages.has(page) && heap.words[heap.pageRecord(page) + Page.Used] === 0;
  let from = first;
  while ((first - from) * slotWordsPerPage * 4 < discarder.pageSize && isReleased(from - 1)) from--;
  discarder.discard(4 * heap.pageRecord(from), 4 * Page.Words * (end - from));
  discarder.discard(4 * (slotBits + from * slotWordsPerPage), 4 * slotWordsPerPage * (end - from));
}
