/**
 * The thread cache, from which a thread allocates with no lock. It holds ready entries: idle ones that each have a
 * slot. They form a list for each class, linked through their size words. Only this thread follows the lists. Other
 * threads recognize a cached entry by the thread slot in its state.
 *
 *   load = Σ cost of its class, over the ready entries = budget − cacheRoom
 */
import { corrupt } from '../../errors.js';
import { isWhole, mayBeScoped, sizeOfWord, wholeWord } from '../../layout/size-word.js';
import { Entry, type EntryIndex, Header, type PageIndex } from '../../layout/words.js';
import type { SizeClass } from '../../layout/size-classes.js';
import { locked } from '../../sync/lock.js';
import { returnSpares, spareAllowance, takeSpares } from './entries.js';
import type { Heap } from '../heap.js';
import { Limit } from './cache-policy.js';
import { leaveScope } from '../scopes/members.js';
import { lowWatermark, pagesFree } from '../pages/page-allocator.js';
import {
  countVacated,
  fullestWithSpace,
  openZspage,
  takeSlots,
  vacateSlot,
  zspageWithSpace,
} from '../pages/zspages.js';

/** The most slots that one refill takes while the pool is short of pages. */
const SHORT_BATCH = 32;
/** A class that is refilled this often with no flush is taken to belong to a thread that only allocates. */
const PRODUCER_STREAK = 32;
const LONGEST_STREAK = PRODUCER_STREAK + 6;

/** The slots of the refill in progress. */
const slots = new Int32Array(Limit.Batch);

/** What the cached slots cost in all. It is 0 only if there are none. */
export function cachedCost(heap: Heap): number {
  return heap.cachePolicy.budget - heap.cacheRoom;
}

/** Takes the first ready entry of a class, which must have one. */
export function popReady(heap: Heap, classIndex: number): EntryIndex {
  const entry = heap.ready[classIndex];
  heap.ready[classIndex] = ~heap.words[heap.entryRecord(entry) + Entry.Size];
  heap.cacheRoom += heap.cachePolicy.cost[classIndex];
  return entry;
}

function pushReady(heap: Heap, classIndex: number, entry: EntryIndex): void {
  heap.words[heap.entryRecord(entry) + Entry.Size] = ~heap.ready[classIndex];
  heap.ready[classIndex] = entry;
  heap.cacheRoom -= heap.cachePolicy.cost[classIndex];
}

/** Caches the entry of an object that has just been freed, with its slot, for a later allocation. */
export function cacheEntry(heap: Heap, entry: EntryIndex): void {
  const word = heap.words[heap.entryRecord(entry) + Entry.Size];
  if (mayBeScoped(word) && heap.words[Header.ScopeTop] !== 0) leaveScope(heap, entry);
  const classIndex = heap.classIndexOf(word);
  // The next trim starts with this class if the slot cannot stay: it is large, or it is the only one, as under an
  // alert.
  if (cachedCost(heap) === 0 || sizeOfWord(word) > heap.pageSize) heap.cachePolicy.trimCursor = classIndex;
  pushReady(heap, classIndex, entry);
}

/** Gives back what the cache may not hold: what is over its budget or, under an alert, everything. */
export function trimThreadCache(heap: Heap): void {
  if (heap.cacheRoom < 0 || heap.words[Header.Alert] !== 0) trimToBudget(heap);
}

/** Makes the budget follow the pool's free memory. */
function adjustBudget(heap: Heap): void {
  const policy = heap.cachePolicy;
  const free = pagesFree(heap);
  const load = cachedCost(heap);
  const hasNewCosts = policy.adjust(free * heap.pageSize, free < lowWatermark(heap), heap.words[Header.ThreadSlotTop]);
  heap.cacheRoom = policy.budget - (hasNewCosts ? countLoad(heap) : load);
  heap.largestCost = policy.largestCost;
}

/** Empties the cache, and from now on makes each slot cost at least `costOf` its class. */
export function raiseCosts(heap: Heap, costOf: (sizeClass: SizeClass) => number): void {
  drain(heap);
  heap.cachePolicy.raiseCosts(costOf);
  heap.largestCost = heap.cachePolicy.largestCost;
}

function countLoad(heap: Heap): number {
  const { cost } = heap.cachePolicy;
  let load = 0;
  for (let index = 0; index < cost.length; index++) {
    for (let entry = heap.ready[index]; entry !== 0; entry = ~heap.words[heap.entryRecord(entry) + Entry.Size]) {
      load += cost[index];
    }
  }
  return load;
}

export function trimToBudget(heap: Heap): void {
  adjustBudget(heap);
  const { budget } = heap.cachePolicy;
  trim(heap, heap.words[Header.Alert] === 0 ? budget - (budget >> 3) : 0);
}

/** Gives back every cached slot and every spare entry. */
export function drain(heap: Heap): void {
  trim(heap, 0);
  returnSpares(heap, 0);
}

/** Forgets the lists, which an unfinished call may have left half changed. Recovery finds their entries by their states. */
export function resetCache(heap: Heap): void {
  heap.ready.fill(0, 0, heap.cachePolicy.cost.length);
  heap.cachePolicy.setCosts();
  heap.cacheRoom = heap.cachePolicy.budget;
  heap.largestCost = heap.cachePolicy.largestCost;
  heap.spares.truncate(0);
}

function trim(heap: Heap, load: number): void {
  const { ready } = heap;
  for (let emptyClasses = 0; cachedCost(heap) > load;) {
    const index = heap.cachePolicy.trimCursor;
    emptyClasses = ready[index] === 0 ? emptyClasses + 1 : 0;
    if (emptyClasses > heap.cachePolicy.cost.length) throw corrupt(heap.name, "this thread's cache has lost entries");
    for (let batch = 0; batch < 8 && ready[index] !== 0 && cachedCost(heap) > load; batch++) {
      const sizeClass = heap.geometry.byIndex[index];
      limitSpares(heap);
      locked(heap, heap.classRecord(sizeClass), flush, sizeClass);
    }
    // Classes take turns, so that one that has fallen out of use does not keep its share of the budget.
    heap.cachePolicy.trimCursor = index + 1 === heap.cachePolicy.cost.length ? 0 : index + 1;
  }
  limitSpares(heap);
}

export function limitSpares(heap: Heap): void {
  const allowance = spareAllowance(heap);
  if (heap.spares.count > allowance) returnSpares(heap, allowance >> 2);
}

/** Gives a batch of ready slots back to their zspages. Their entries become spare. */
function flush(heap: Heap, sizeClass: SizeClass): void {
  const { words } = heap;
  let zspage: PageIndex = 0;
  let vacated = 0;
  for (let count = 0; count < Limit.Batch && heap.ready[sizeClass.index] !== 0; count++) {
    const entry = popReady(heap, sizeClass.index);
    const at = heap.entryRecord(entry) + Entry.Location;
    const location = words[at];
    heap.spares.push(entry);
    if (location === 0) continue;
    // The commit: a repair counts the slot as empty from here on.
    words[at] = 0;
    const from = vacateSlot(heap, sizeClass, location);
    if (from !== zspage && vacated > 0) {
      countVacated(heap, sizeClass, zspage, vacated);
      vacated = 0;
    }
    zspage = from;
    vacated++;
  }
  if (vacated > 0) countVacated(heap, sizeClass, zspage, vacated);
  heap.cachePolicy.refillStreak[sizeClass.index] = 0;
}

/**
 * Readies an entry for an object of `size` bytes, from what is free now. Returns the object's size word, by which
 * `allocate` and `draft` find that entry, or -1 if the pool has no slot or no entry to give.
 */
export function reserveSlot(heap: Heap, size: number): number {
  if (size > heap.pageSize) return reserveLarge(heap, size);
  const sizeClass = heap.classOfSize(size);
  while (heap.ready[sizeClass.index] !== 0) {
    if (hasReadySlot(heap, size)) return size;
    // Another thread has stolen the slots of these entries, so the flush turns them into spare entries.
    limitSpares(heap);
    locked(heap, heap.classRecord(sizeClass), flush, sizeClass);
    limitSpares(heap);
  }
  return refill(heap, sizeClass, size) ? size : -1;
}

/** Whether the cache has a slot for this size. An empty list needs no test of its own, as entry 0 has no location. */
export function hasReadySlot(heap: Heap, size: number): boolean {
  return (
    size <= heap.pageSize &&
    heap.words[heap.entryRecord(heap.ready[heap.indexBySize[(size + 15) >> 4]]) + Entry.Location] !== 0
  );
}

function reserveLarge(heap: Heap, size: number): number {
  const sizeClass = heap.classOfSize(size);
  if (sizeClass !== heap.geometry.whole) {
    trimThreadCache(heap);
    if (refill(heap, sizeClass, size)) return size;
  }
  // Where too few pages are free for a zspage of the class, there may be enough for the object alone.
  return reserveWholePages(heap, size);
}

/** As `reserveSlot`, for an object larger than a page, which gets whole pages whatever its class is. */
export function reserveWholePages(heap: Heap, size: number): number {
  // A zspage of whole pages fits only the object that it was made for, so none may be left in the cache.
  trimThreadCache(heap);
  return refill(heap, heap.geometry.whole as SizeClass, wholeWord(size)) ? wholeWord(size) : -1;
}

function refill(heap: Heap, sizeClass: SizeClass, word: number): boolean {
  adjustBudget(heap);
  if (heap.cachePolicy.refillStreak[sizeClass.index] < LONGEST_STREAK) heap.cachePolicy.refillStreak[sizeClass.index]++;
  const count = batchSize(heap, sizeClass);
  takeSpares(heap, count);
  return heap.spares.count > 0 && locked(heap, heap.classRecord(sizeClass), takeBatch, { sizeClass, word, count });
}

/** The pages of a new zspage for an object with this size word. */
export function pagesFor(heap: Heap, word: number): number {
  return isWhole(word) ? Math.ceil(sizeOfWord(word) / heap.pageSize) : heap.classOfWord(word).pagesPerZspage;
}

/**
 * The size of a refill: one slot for the caller, and as many more as the budget allows. A class that only allocates, as
 * a producer's does, soon gets twice as many each time.
 */
function batchSize(heap: Heap, { index }: SizeClass): number {
  if (heap.words[Header.Alert] !== 0) return 1;
  const { budget, isShort } = heap.cachePolicy;
  const wanted =
    Math.min(budget >> 8, 64 * heap.cachePolicy.cost[index]) <<
    Math.max(0, heap.cachePolicy.refillStreak[index] - PRODUCER_STREAK);
  const space = Math.max(0, Math.min(heap.cacheRoom, budget >> 2, wanted));
  // Slices of compaction run during refills, so a pool that is short of pages needs frequent, small refills.
  return Math.min(isShort ? SHORT_BATCH : Limit.Batch, 1 + ((space / heap.cachePolicy.cost[index]) | 0));
}

function takeBatch(heap: Heap, request: { sizeClass: SizeClass; word: number; count: number }): boolean {
  const { sizeClass } = request;
  const wanted = Math.min(heap.spares.count, request.count);
  const mayOpenMore = !heap.cachePolicy.isShort;
  let count = 0;
  let zspage = zspageWithSpace(heap, sizeClass, pagesFor(heap, request.word));
  while (zspage !== 0) {
    count = takeSlots(heap, sizeClass, zspage, slots, count, wanted);
    if (count === wanted) break;
    zspage = fullestWithSpace(heap, sizeClass);
    if (zspage === 0 && mayOpenMore && wanted - count >= sizeClass.objsPerZspage)
      zspage = openZspage(heap, sizeClass, sizeClass.pagesPerZspage);
  }
  // The list is built backwards, so that slots and entries are both handed out in rising order.
  for (let i = count - 1; i >= 0; i--) {
    const entry = heap.spares.at(heap.spares.count - 1 - i);
    // The commit: a repair counts the slot as taken from here on.
    heap.words[heap.entryRecord(entry) + Entry.Location] = slots[i];
    pushReady(heap, sizeClass.index, entry);
  }
  heap.spares.truncate(heap.spares.count - count);
  return count > 0;
}
