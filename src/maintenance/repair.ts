/**
 * Rebuilds the derived words that a lock guards, after its owner stopped midway. A repair reads only the authoritative
 * words, which `layout/words.ts` marks, and what it has itself rebuilt. So it does no harm if the repairing thread dies
 * in turn.
 */
import { requestRecovery } from '../heap/call-guard.js';
import { setEntriesTaken } from '../heap/handles/entries.js';
import type { Heap } from '../heap/heap.js';
import { relinkMembers } from '../heap/scopes/members.js';
import { releaseRun, setPagesUsed } from '../heap/pages/page-allocator.js';
import { relistRows } from '../heap/scopes/lifecycle.js';
import { formatZspage, link, slotBitsOf, slotNumber } from '../heap/pages/zspages.js';
import { Class, Entry, Header, List, Moving, Page, type PageIndex, ScopeRow, State } from '../layout/words.js';
import { fullnessGroup, type SizeClass } from '../layout/size-classes.js';
import { locked } from '../sync/lock.js';

export function repair(heap: Heap, lock: number): void {
  // The last owner has probably left more behind than this lock.
  requestRecovery(heap);
  if (lock === Header.PageLock) repairPages(heap);
  else if (lock === Header.EntryLock) repairEntries(heap);
  else if (lock === Header.ScopeLock) relistRows(heap);
  else if (lock >= heap.layout.scopes) relinkMembers(heap, (lock - heap.layout.scopes) / ScopeRow.Words);
  else repairClass(heap, heap.geometry.byIndex[(lock - heap.layout.classes) / Class.Words]);
}

function repairPages(heap: Heap): void {
  const top = heap.words[Header.PageTop];
  let used = 0;
  let resident = 0;
  heap.freePages.clear(top);
  for (let page = 1; page <= top; page++) {
    if (heap.zspageOf(page) !== 0) {
      used++;
      continue;
    }
    heap.freePages.add(page);
    if (heap.words[heap.pageRecord(page) + Page.Used] !== 0) resident++;
  }
  heap.words[Header.PagesResident] = resident;
  heap.runs?.refresh(0, top >> 5);
  setPagesUsed(heap, used);
}

/** Other threads go on changing states, but an entry becomes free, or stops being so, only under this lock. */
function repairEntries(heap: Heap): void {
  const top = heap.words[Header.EntryTop];
  let taken = 0;
  heap.freeEntries.clear(top);
  for (let entry = 1; entry <= top; entry++) {
    if ((heap.words[heap.entryRecord(entry) + Entry.State] & ~State.GenerationMask) === 0) heap.freeEntries.add(entry);
    else taken++;
  }
  setEntriesTaken(heap, taken);
}

/** Other classes go on working, but no page and no location enters or leaves this class without its lock. */
function repairClass(heap: Heap, sizeClass: SizeClass): void {
  const { words } = heap;
  // A mover may have died between its commit and its count of the move. Its old slot becomes free only below.
  Atomics.add(words, Header.Moves, 1);
  const pages: PageIndex[] = [];
  for (let page = words[Header.PageTop]; page > 0; page--) if (heap.classOfPage(page) === sizeClass) pages.push(page);

  const usedByZspage = new Map<PageIndex, number>();
  for (let entry = pages.length > 0 ? words[Header.EntryTop] : 0; entry > 0; entry--) {
    const at = heap.entryRecord(entry) + Entry.Location;
    const location = words[at] & Moving.LocationMask;
    const page = heap.pageOf(location);
    if (heap.classOfPage(page) !== sizeClass) continue;
    // An unfinished move is undone: the old slot is still whole.
    if (words[at] < 0) Atomics.store(words, at, location);
    const zspage = heap.zspageOf(page);
    const used = usedByZspage.get(zspage) ?? 0;
    if (used === 0) formatZspage(heap, sizeClass, zspage);
    usedByZspage.set(zspage, used + 1);
    const slot = slotNumber(heap, sizeClass, location);
    words[slotBitsOf(heap, page) + (slot >> 5)] &= ~(1 << slot);
  }

  const record = heap.classRecord(sizeClass);
  let taken = 0;
  for (let list = 0; list < List.Count; list++) words[record + Class.Lists + list] = 0;
  for (const [zspage, used] of usedByZspage) {
    words[heap.pageRecord(zspage) + Page.Used] = used;
    link(heap, sizeClass, zspage, fullnessGroup(used, sizeClass.objsPerZspage));
    taken += used;
  }
  words[record + Class.Zspages] = usedByZspage.size;
  words[record + Class.SlotsTaken] = taken;
  words[record + Class.Draining] = 0;

  // Any other page of the class belongs to a zspage that was being opened or released.
  for (const page of pages)
    if (!usedByZspage.has(heap.zspageOf(page)))
      locked(heap, Header.PageLock, () => releaseRun(heap, page, 1), undefined);
}
