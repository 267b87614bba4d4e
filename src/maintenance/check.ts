/**
 * Checks the pool's invariants. It holds every lock, so pages, slots and locations cannot change. Other threads' fast
 * paths still change entries' states, so a fault in a state counts only if a second read finds the same state.
 */
import { corrupt } from '../errors.js';
import { hasHandle } from '../layout/handle.js';
import { cachedCost } from '../heap/handles/thread-cache.js';
import type { Heap } from '../heap/heap.js';
import type { IndexSet } from '../heap/index-set.js';
import { chainLength, freeFrom, pageCount } from '../heap/pages/page-allocator.js';
import { isPinned, Pinned } from '../heap/access/pins.js';
import { firstOnList, slotBitsOf, slotNumber } from '../heap/pages/zspages.js';
import { sizeOfWord } from '../layout/size-word.js';
import { Class, Entry, type EntryIndex, Header, List, Page, type PageIndex, State } from '../layout/words.js';
import { fullnessGroup, type SizeClass } from '../layout/size-classes.js';
import { Phase } from '../sync/thread-table.js';
import { locked } from '../sync/lock.js';
import { checkScopes } from './check-scopes.js';

/** A broken invariant, in words, or `undefined`. */
type Fault = string | undefined;

export function check(heap: Heap): void {
  const locks = [
    ...heap.geometry.classes.map((sizeClass) => heap.classRecord(sizeClass)),
    Header.PageLock,
    Header.EntryLock,
  ];
  // The fault is returned and not thrown, so that the locks are released as they were found.
  const holdFrom = (_: Heap, next: number): Fault =>
    next < locks.length ? locked(heap, locks[next], holdFrom, next + 1) : findFault(heap);
  const fault = holdFrom(heap, 0) ?? checkScopes(heap);
  if (fault !== undefined) throw corrupt(heap.name, fault);
}

function findFault(heap: Heap): Fault {
  const pageTop = heap.words[Header.PageTop];
  const entryTop = heap.words[Header.EntryTop];
  if (pageTop >>> 0 > pageCount(heap)) return `the highest page, ${pageTop}, is outside the pool`;
  if (entryTop >>> 0 > heap.maxObjects) return `the highest entry, ${entryTop}, is outside the table`;
  if (heap.threads.top >>> 0 > heap.settings.maxThreads) return 'the highest thread slot is outside the table';
  // A bit for each slot that an entry points at, in the same layout as the pool's bits for empty slots.
  const taken = new Int32Array((pageTop + 1) * heap.layout.slotWordsPerPage);
  return checkPages(heap) ?? checkEntries(heap, taken) ?? checkClasses(heap, taken) ?? checkThread(heap);
}

/** Checks that a set holds exactly the indexes up to `top` that `isFree` accepts, and that a search finds each one. */
function checkSet(what: string, set: IndexSet, top: number, isFree: (index: number) => boolean, used: number): Fault {
  let free = 0;
  let block = -1;
  for (let index = 0; index <= (top | 31); index++) {
    const expected = index > 0 && index <= top && isFree(index);
    if (set.has(index) !== expected)
      return `${what} ${index} is ${expected ? 'free but not in' : 'wrongly in'} the free set`;
    if (!expected) continue;
    free++;
    if (block !== index >> 5) block = set.nextBlock(block);
    if (block !== index >> 5) return `the free set does not lead to ${what} ${index}`;
  }
  if (set.nextBlock(block) !== -1) return `the free set leads to a ${what} that is not free`;
  return top - free === used ? undefined : `the ${what} counter says ${used} are in use, but ${top - free} are`;
}

function checkPages(heap: Heap): Fault {
  const { words } = heap;
  const top = words[Header.PageTop];
  let resident = 0;
  for (let page = 1; page <= top; page++) {
    const owner = words[heap.pageRecord(page) + Page.Owner];
    if (owner === 0 && words[heap.pageRecord(page) + Page.Used] !== 0) resident++;
    if (owner === 0) continue;
    const zspage = heap.zspageOf(page);
    const isChained = zspage <= top && words[heap.pageRecord(zspage) + Page.Owner] === owner;
    if (!isChained || heap.classOfPage(page) === undefined) return `page ${page} belongs to no zspage of any class`;
  }
  if (words[Header.PagesResident] !== resident) return `${resident} free pages are resident, and the counter disagrees`;
  if (words[Header.PagesUsedMax] < words[Header.PagesUsed]) return 'more pages are in use than ever were';
  return (
    checkSet('page', heap.freePages, top, (page) => heap.zspageOf(page) === 0, words[Header.PagesUsed]) ??
    checkRuns(heap)
  );
}

function checkRuns(heap: Heap): Fault {
  if (heap.runs === undefined) return undefined;
  let [longest, start] = [0, 0];
  for (let page = 1; page <= heap.words[Header.PageTop]; page++) {
    const length = heap.freePages.has(page) ? freeFrom(heap, page, Infinity) : 0;
    if (length > longest) [longest, start] = [length, page];
    page += length;
  }
  const isRight = heap.runs.longest === longest && (longest === 0 || heap.runs.find(longest) === start);
  return isRight ? undefined : `the longest run of free pages, ${longest}, is not found`;
}

function checkEntries(heap: Heap, taken: Int32Array): Fault {
  const { words } = heap;
  const top = words[Header.EntryTop];
  for (let entry = 1; entry <= top; entry++) {
    const fault = checkLocation(heap, entry, taken) ?? checkState(heap, entry);
    if (fault !== undefined) return `entry ${entry} ${fault}`;
  }
  const isFree = (entry: EntryIndex): boolean =>
    (words[heap.entryRecord(entry) + Entry.State] & ~State.GenerationMask) === 0;
  return checkSet('entry', heap.freeEntries, top, isFree, words[Header.EntriesTaken]);
}

function checkLocation(heap: Heap, entry: EntryIndex, taken: Int32Array): Fault {
  const location = heap.words[heap.entryRecord(entry) + Entry.Location];
  if (location === 0) return undefined;
  if (location < 0) return 'is flagged as moving, with no mover';
  const page = heap.pageOf(location);
  const sizeClass = page <= heap.words[Header.PageTop] ? heap.classOfPage(page) : undefined;
  if (sizeClass === undefined) return `points into page ${page}, which is not in use`;
  const slot = slotNumber(heap, sizeClass, location);
  const start = heap.words[heap.pageRecord(page) + Page.FirstSlot] + slot * sizeClass.size;
  if (start !== heap.offsetInPage(location)) return 'points between two slots';
  const word = page * heap.layout.slotWordsPerPage + (slot >> 5);
  if (taken[word] & (1 << slot)) return 'shares its slot with another entry';
  taken[word] |= 1 << slot;
  return undefined;
}

function checkState(heap: Heap, entry: EntryIndex): Fault {
  const { words } = heap;
  const at = heap.entryRecord(entry);
  const state = Atomics.load(words, at + Entry.State);
  const threadSlot = state & State.ThreadSlotMask;
  const location = words[at + Entry.Location];
  let fault: Fault;
  if (threadSlot !== 0 && threadSlot !== heap.threadSlot && isVacantThroughout(heap, threadSlot, at + Entry.State)) {
    fault = `names thread slot ${threadSlot}, which is vacant`;
  } else if ((state & State.StatusMask) === State.Idle) {
    if (threadSlot === 0 && location !== 0) fault = 'is free but has a slot';
  } else if (location === 0) {
    // An object can lack a slot only if the slot was stolen while the object was being made.
    if (words[Header.SlotsStolen] === 0) fault = 'is an object with no slot';
  } else if (threadSlot === heap.threadSlot && heap.mappings.find(entry)?.pin !== Pinned.Directly) {
    fault = 'is pinned by this thread, which has not mapped it';
  } else {
    const size = Atomics.load(words, at + Entry.Size);
    const fits = size >= 0 && fitsSlot(heap, size, heap.pageOf(location));
    // Another thread's `malloc` may show its state before its size.
    if (!fits && (size >= 0 || isAlone(heap))) fault = `has size ${size}, which is not of its slot's class`;
    // If other threads are attached, one of them may be about to free it.
    else if (!hasHandle(state) && isAlone(heap) && !isPinned(heap, entry, state))
      fault = 'was freed but keeps its slot';
  }
  return fault !== undefined && Atomics.load(words, at + Entry.State) === state ? fault : undefined;
}

function fitsSlot(heap: Heap, word: number, page: PageIndex): boolean {
  const size = sizeOfWord(word);
  if (size > heap.settings.maxObjectSize) return false;
  const sizeClass = heap.classOfWord(word);
  if (sizeClass !== heap.classOfPage(page)) return false;
  return sizeClass !== heap.geometry.whole || chainLength(heap, sizeClass, page) === Math.ceil(size / heap.pageSize);
}

/** Whether a state named the thread slot at a time when nobody had it. */
function isVacantThroughout({ words, threads }: Heap, threadSlot: number, stateAt: number): boolean {
  if (threadSlot > threads.top) return true;
  const { phase, generation } = threads.ownershipOf(threadSlot);
  const isNamed = phase === Phase.Vacant && (Atomics.load(words, stateAt) & State.ThreadSlotMask) === threadSlot;
  return isNamed && threads.ownershipOf(threadSlot).generation === generation;
}

function isAlone(heap: Heap): boolean {
  for (let threadSlot = heap.threads.top; threadSlot > 0; threadSlot--) {
    if (threadSlot !== heap.threadSlot && heap.threads.ownershipOf(threadSlot).phase !== Phase.Vacant) return false;
  }
  return true;
}

function checkClasses(heap: Heap, taken: Int32Array): Fault {
  let pages = 0;
  for (const sizeClass of heap.geometry.classes) {
    const fault = checkLists(heap, sizeClass, taken);
    if (fault !== undefined) return `in class ${sizeClass.index}, ${fault}`;
    if (sizeClass !== heap.geometry.whole)
      pages += heap.words[heap.classRecord(sizeClass) + Class.Zspages] * sizeClass.pagesPerZspage;
  }
  const { whole } = heap.geometry;
  for (let zspage = whole ? firstOnList(heap, whole, List.Full) : 0; whole && zspage !== 0;) {
    pages += chainLength(heap, whole, zspage);
    zspage = heap.words[heap.pageRecord(zspage) + Page.After];
  }
  const used = heap.words[Header.PagesUsed];
  return pages === used ? undefined : `${used} pages are in use, but the classes' zspages have ${pages}`;
}

function checkLists(heap: Heap, sizeClass: SizeClass, taken: Int32Array): Fault {
  const { words } = heap;
  let zspages = 0;
  let slots = 0;
  let draining = 0;
  for (let list = 0; list < List.Count; list++) {
    // A cycle would give some zspage two predecessors, so the walk ends.
    for (let before = 0, zspage = firstOnList(heap, sizeClass, list); zspage !== 0;) {
      const record = heap.pageRecord(zspage);
      const isZspage = zspage >>> 0 <= words[Header.PageTop] && heap.zspageOf(zspage) === zspage;
      if (!isZspage || heap.classOfPage(zspage) !== sizeClass)
        return `list ${list} holds ${zspage}, no zspage of the class`;
      if (words[record + Page.Before] !== before || words[record + Page.List] !== list) return `list ${list} is broken`;
      const used = words[record + Page.Used];
      const fault = checkZspage(heap, sizeClass, zspage, taken);
      if (fault !== undefined) return `zspage ${zspage} ${fault}`;
      if (list === List.Draining) draining++;
      else if (list !== fullnessGroup(used, sizeClass.objsPerZspage))
        return `zspage ${zspage} is in the wrong fullness group`;
      zspages++;
      slots += used;
      before = zspage;
      zspage = words[record + Page.After];
    }
  }
  const record = heap.classRecord(sizeClass);
  if (words[record + Class.Zspages] !== zspages) return `the zspage counter is not ${zspages}`;
  if (words[record + Class.SlotsTaken] !== slots) return `the slot counter is not ${slots}`;
  return words[record + Class.Draining] === draining ? undefined : `the draining counter is not ${draining}`;
}

function checkZspage(heap: Heap, sizeClass: SizeClass, zspage: PageIndex, taken: Int32Array): Fault {
  const { words, pageSize } = heap;
  const { size, objsPerZspage } = sizeClass;
  const wordsPerPage = heap.layout.slotWordsPerPage;
  let page = zspage;
  let used = 0;
  for (let place = 0, length = chainLength(heap, sizeClass, zspage); place < length; place++) {
    if (page === 0 || page >>> 0 > words[Header.PageTop] || heap.zspageOf(page) !== zspage) return 'has a broken chain';
    const first = Math.ceil((place * pageSize) / size);
    const slots = Math.min(objsPerZspage, Math.ceil(((place + 1) * pageSize) / size)) - first;
    if (slots > 0 && words[heap.pageRecord(page) + Page.FirstSlot] !== first * size - place * pageSize) {
      return `starts its slots in the wrong place of page ${page}`;
    }
    const record = heap.pageRecord(page);
    const run = words[record + Page.Run];
    if (run !== 1 && (words[record + Page.Next] !== page + 1 || words[record + Page.Words + Page.Run] !== run - 1)) {
      return `has a broken chain of adjacent pages at page ${page}`;
    }
    for (let word = 0; word < wordsPerPage && (place === 0 || objsPerZspage > 1); word++) {
      const count = Math.max(0, slots - word * 32);
      const all = count >= 32 ? -1 : ~(-1 << count);
      let held = taken[page * wordsPerPage + word];
      if ((words[slotBitsOf(heap, page) + word] ^ held) !== all || (held & ~all) !== 0) {
        return `disagrees with the entries about which slots of page ${page} are empty`;
      }
      for (; held !== 0; held &= held - 1) used++;
    }
    page = words[heap.pageRecord(page) + Page.Next];
  }
  if (page !== 0) return 'has too long a chain';
  if (used === 0) return 'is empty but keeps its pages';
  return words[heap.pageRecord(zspage) + Page.Used] === used ? undefined : `does not count its ${used} objects`;
}

/** Checks that this thread's cache and mappings agree with the shared words. */
function checkThread(heap: Heap): Fault {
  const { words } = heap;
  const isOwn = (entry: EntryIndex): boolean =>
    (words[heap.entryRecord(entry) + Entry.State] & ~State.GenerationMask) === heap.threadSlot;
  let unlisted = -heap.spares.count;
  for (let entry = words[Header.EntryTop]; entry > 0; entry--) if (isOwn(entry)) unlisted++;
  let load = 0;
  for (const sizeClass of heap.geometry.classes) {
    for (let entry = heap.ready[sizeClass.index]; entry !== 0; entry = ~words[heap.entryRecord(entry) + Entry.Size]) {
      const page = heap.pageOf(words[heap.entryRecord(entry) + Entry.Location]);
      if (
        entry >>> 0 > heap.maxObjects ||
        !isOwn(entry) ||
        (page !== 0 && heap.classOfPage(page) !== sizeClass) ||
        --unlisted < 0
      ) {
        return `this thread's cache for class ${sizeClass.index} holds entry ${entry}, which is not ready`;
      }
      load += heap.cachePolicy.cost[sizeClass.index];
    }
  }
  if (load !== cachedCost(heap)) return `this thread's cache costs ${load}, and its counter disagrees`;
  if (unlisted !== 0) return `${unlisted} entries name this thread but are not in its cache`;
  for (const { entry, location } of heap.mappings.all()) {
    const at = heap.entryRecord(entry);
    if (!isPinned(heap, entry, Atomics.load(words, at + Entry.State))) return `entry ${entry} is mapped but not pinned`;
    if (words[at + Entry.Location] !== location) return `entry ${entry} has moved while mapped`;
  }
  return undefined;
}
