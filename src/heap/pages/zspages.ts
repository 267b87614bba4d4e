/**
 * Zspages, their slots and their fullness lists. The caller of everything here holds the class's lock.
 *
 * Each page has a bit for each slot that starts in it, set while the slot is empty. For a class:
 *   SlotsTaken = Σ Used over its zspages = the entries whose location lies in them
 */
import { Class, List, type Location, Page, type PageIndex } from '../../layout/words.js';
import { freeablePages, fullnessGroup, type SizeClass } from '../../layout/size-classes.js';
import type { Heap } from '../heap.js';
import { lowestBit } from '../index-set.js';
import { releasePages, takePages } from './page-allocator.js';

export function slotBitsOf(heap: Heap, page: PageIndex): number {
  return heap.layout.slotBits + page * heap.layout.slotWordsPerPage;
}

/** Which of the slots that start in its page this is. */
export function slotNumber(heap: Heap, sizeClass: SizeClass, location: Location): number {
  return (heap.offsetInPage(location) / sizeClass.size) | 0;
}

export function emptySlots(heap: Heap, sizeClass: SizeClass): number {
  const record = heap.classRecord(sizeClass);
  return heap.words[record + Class.Zspages] * sizeClass.objsPerZspage - heap.words[record + Class.SlotsTaken];
}

/** The pages that compaction could free. It needs no lock, and is an estimate while others work. */
export function estimateFreeable(heap: Heap): number {
  let pages = 0;
  for (const sizeClass of heap.geometry.classes) pages += freeablePages(sizeClass, emptySlots(heap, sizeClass));
  return pages;
}

/** Marks every slot of a chain of pages empty. */
export function formatZspage(heap: Heap, sizeClass: SizeClass, zspage: PageIndex): void {
  const { words, pageSize } = heap;
  const { size } = sizeClass;
  let left = sizeClass.objsPerZspage;
  let first = 0;
  // In a zspage of one slot, only the first page's bits are ever read.
  const isSingle = left === 1;
  for (let page = zspage; page !== 0; page = isSingle ? 0 : words[heap.pageRecord(page) + Page.Next]) {
    const slots = Math.min(left, ((pageSize - first + size - 1) / size) | 0);
    const bits = slotBitsOf(heap, page);
    for (let word = 0; word < heap.layout.slotWordsPerPage; word++) {
      const inWord = slots - word * 32;
      words[bits + word] = inWord >= 32 ? -1 : inWord > 0 ? ~(-1 << inWord) : 0;
    }
    words[heap.pageRecord(page) + Page.FirstSlot] = first;
    first += slots * size - pageSize;
    left -= slots;
  }
  words[heap.pageRecord(zspage) + Page.Used] = 0;
}

/** Returns a new, empty zspage, or 0 if there are too few pages. The caller takes a slot of it at once. */
export function openZspage(heap: Heap, sizeClass: SizeClass, pages: number): PageIndex {
  const zspage = takePages(heap, sizeClass, pages);
  if (zspage === 0) return 0;
  formatZspage(heap, sizeClass, zspage);
  link(heap, sizeClass, zspage, 0);
  heap.words[heap.classRecord(sizeClass) + Class.Zspages]++;
  return zspage;
}

export function link(heap: Heap, sizeClass: SizeClass, zspage: PageIndex, list: number): void {
  const { words } = heap;
  const record = heap.pageRecord(zspage);
  const classRecord = heap.classRecord(sizeClass);
  const after = words[classRecord + Class.Lists + list];
  words[record + Page.List] = list;
  words[record + Page.Before] = 0;
  words[record + Page.After] = after;
  if (after !== 0) words[heap.pageRecord(after) + Page.Before] = zspage;
  words[classRecord + Class.Lists + list] = zspage;
  if (list === List.Draining) words[classRecord + Class.Draining]++;
}

function unlink(heap: Heap, sizeClass: SizeClass, zspage: PageIndex): void {
  const { words } = heap;
  const record = heap.pageRecord(zspage);
  const classRecord = heap.classRecord(sizeClass);
  const list = words[record + Page.List];
  const before = words[record + Page.Before];
  const after = words[record + Page.After];
  words[before === 0 ? classRecord + Class.Lists + list : heap.pageRecord(before) + Page.After] = after;
  if (after !== 0) words[heap.pageRecord(after) + Page.Before] = before;
  if (list === List.Draining) words[classRecord + Class.Draining]--;
}

export function moveToList(heap: Heap, sizeClass: SizeClass, zspage: PageIndex, list: number): void {
  if (heap.words[heap.pageRecord(zspage) + Page.List] === list) return;
  unlink(heap, sizeClass, zspage);
  link(heap, sizeClass, zspage, list);
}

export function firstOnList(heap: Heap, sizeClass: SizeClass, list: number): PageIndex {
  return heap.words[heap.classRecord(sizeClass) + Class.Lists + list];
}

/** A zspage of the fullest group that has room, or 0. Those that compaction is emptying are left out. */
export function fullestWithSpace(heap: Heap, sizeClass: SizeClass): PageIndex {
  const lists = heap.classRecord(sizeClass) + Class.Lists;
  for (let group = List.Full - 1; group >= 0; group--) {
    const zspage = heap.words[lists + group];
    if (zspage !== 0) return zspage;
  }
  return 0;
}

function hasSpace(heap: Heap, sizeClass: SizeClass, zspage: PageIndex): boolean {
  return heap.words[heap.pageRecord(zspage) + Page.Used] < sizeClass.objsPerZspage;
}

/** A zspage with an empty slot. If there is none, it opens one of `pages` pages, or returns 0 if too few are free. */
export function zspageWithSpace(heap: Heap, sizeClass: SizeClass, pages: number): PageIndex {
  const fullest = fullestWithSpace(heap, sizeClass);
  if (fullest !== 0) return fullest;
  let draining = firstOnList(heap, sizeClass, List.Draining);
  const zspage = draining !== 0 && hasSpace(heap, sizeClass, draining) ? draining : openZspage(heap, sizeClass, pages);
  if (zspage !== 0) return zspage;
  // A draining zspage can be full, if its objects are being moved to lower pages. Skip those.
  while (draining !== 0 && !hasSpace(heap, sizeClass, draining))
    draining = heap.words[heap.pageRecord(draining) + Page.After];
  return draining;
}

/** Takes empty slots, lowest first, into `out` from `start` up to `end`. Returns where it stopped. */
export function takeSlots(
  heap: Heap,
  sizeClass: SizeClass,
  zspage: PageIndex,
  out: Int32Array,
  start: number,
  end: number,
): number {
  const { words } = heap;
  const record = heap.pageRecord(zspage);
  const used = words[record + Page.Used];
  const stop = Math.min(end, start + sizeClass.objsPerZspage - used);
  const step = sizeClass.size >> 4;
  let next = start;
  for (let page = zspage; next < stop && page !== 0; page = words[heap.pageRecord(page) + Page.Next]) {
    const first = (page << heap.locationShift) + (words[heap.pageRecord(page) + Page.FirstSlot] >> 4);
    const bits = slotBitsOf(heap, page);
    for (let word = 0; next < stop && word * 32 * sizeClass.size < heap.pageSize; word++) {
      let empty = words[bits + word];
      if (empty === 0) continue;
      for (; empty !== 0 && next < stop; empty &= empty - 1)
        out[next++] = first + (word * 32 + lowestBit(empty)) * step;
      words[bits + word] = empty;
    }
  }
  words[record + Page.Used] = used + next - start;
  words[heap.classRecord(sizeClass) + Class.SlotsTaken] += next - start;
  moveToList(heap, sizeClass, zspage, fullnessGroup(used + next - start, sizeClass.objsPerZspage));
  return next;
}

const oneSlot = new Int32Array(1);

export function takeSlot(heap: Heap, sizeClass: SizeClass, zspage: PageIndex): Location {
  takeSlots(heap, sizeClass, zspage, oneSlot, 0, 1);
  return oneSlot[0];
}

/** Marks a slot empty, once no entry points at it, and returns its zspage. `countVacated` must follow. */
export function vacateSlot(heap: Heap, sizeClass: SizeClass, location: Location): PageIndex {
  const page = heap.pageOf(location);
  const slot = slotNumber(heap, sizeClass, location);
  heap.words[slotBitsOf(heap, page) + (slot >> 5)] |= 1 << slot;
  return heap.zspageOf(page);
}

/** Accounts for `count` vacated slots of one zspage. Returns the pages that this freed. */
export function countVacated(heap: Heap, sizeClass: SizeClass, zspage: PageIndex, count: number): number {
  const { words } = heap;
  const record = heap.pageRecord(zspage);
  const used = words[record + Page.Used] - count;
  words[record + Page.Used] = used;
  words[heap.classRecord(sizeClass) + Class.SlotsTaken] -= count;
  if (used > 0) {
    if (words[record + Page.List] !== List.Draining) {
      moveToList(heap, sizeClass, zspage, fullnessGroup(used, sizeClass.objsPerZspage));
    }
    return 0;
  }
  unlink(heap, sizeClass, zspage);
  words[heap.classRecord(sizeClass) + Class.Zspages]--;
  releasePages(heap, zspage);
  return sizeClass.pagesPerZspage;
}
