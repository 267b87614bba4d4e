/** Counts statistics from the entries and pages themselves, with no lock, so that no fast path needs a counter. */
import { type Handle, handleOf, hasHandle } from '../layout/handle.js';
import type { Heap } from '../heap/heap.js';
import { sizeOfWord } from '../layout/size-word.js';
import { Entry, Header, List, Member, Moving, Page, ScopeRow, State, Thread } from '../layout/words.js';
import { freeablePages, fullnessGroup, type SizeClass } from '../layout/size-classes.js';
import type { ClassStats, PoolStats } from './stats-types.js';
import { Phase } from '../sync/thread-table.js';
import { sizeIfLive } from '../heap/handles/objects.js';
import { chainLength } from '../heap/pages/page-allocator.js';

export function collectStats(heap: Heap): PoolStats {
  const { words, geometry } = heap;
  const classes = geometry.classes.map(emptyRow);
  const rows: ClassStats[] = [];
  for (const row of classes) rows[row.index] = row;
  countZspages(heap, rows);

  let objects = 0;
  let bytesStored = 0;
  for (let entry = words[Header.EntryTop]; entry > 0; entry--) {
    const at = heap.entryRecord(entry);
    const sizeClass = heap.classOfPage(heap.pageOf(words[at + Entry.Location] & Moving.LocationMask));
    if (sizeClass === undefined) continue;
    const state = words[at + Entry.State];
    if ((state & State.StatusMask) === State.Idle) rows[sizeClass.index].objCached++;
    else rows[sizeClass.index].objUsed++;
    if (!hasHandle(state)) continue;
    objects++;
    bytesStored += sizeOfWord(Math.max(0, words[at + Entry.Size]));
  }

  let freeable = 0;
  for (const row of classes) {
    row.freeable = freeablePages(row, row.objAllocated - row.objUsed - row.objCached);
    freeable += row.freeable;
  }
  return {
    name: heap.name,
    pageSize: heap.pageSize,
    capacity: heap.settings.capacity,
    threads: countThreads(heap),
    objects,
    bytesStored,
    ...pageStats(heap),
    freeablePages: freeable,
    metadataBytes: metadataBytes(heap),
    classes,
  };
}

/** The figures that need no sweep. */
export function pageStats(heap: Heap): Pick<PoolStats, 'pagesUsed' | 'pagesUsedMax' | 'pagesCompacted'> {
  return {
    pagesUsed: Atomics.load(heap.words, Header.PagesUsed),
    pagesUsedMax: Atomics.load(heap.words, Header.PagesUsedMax),
    pagesCompacted: Number(Atomics.load(heap.counters, Header.PagesCompacted / 2)),
  };
}

/** Each row copies this, which is many times as fast as `Array.from`. */
const NO_ZSPAGES: readonly number[] = Array.from({ length: List.Full + 1 }, (): number => 0);

/** It names each field, because V8 takes several microseconds to spread an object and add to it. */
function emptyRow({ index, size, pagesPerZspage, objsPerZspage }: SizeClass): ClassStats {
  return {
    index,
    size,
    pagesPerZspage,
    objsPerZspage,
    fullness: [...NO_ZSPAGES],
    objAllocated: 0,
    objUsed: 0,
    pagesUsed: 0,
    freeable: 0,
    objCached: 0,
  };
}

function countZspages(heap: Heap, rows: readonly ClassStats[]): void {
  for (let page = heap.words[Header.PageTop]; page > 0; page--) {
    const sizeClass = heap.classOfPage(page);
    if (sizeClass === undefined || heap.zspageOf(page) !== page) continue;
    const row = rows[sizeClass.index];
    const used = Math.min(heap.words[heap.pageRecord(page) + Page.Used], row.objsPerZspage);
    row.fullness[fullnessGroup(used, row.objsPerZspage)]++;
    row.objAllocated += row.objsPerZspage;
    row.pagesUsed += chainLength(heap, sizeClass, page);
  }
}

function countThreads({ threads }: Heap): number {
  let count = 0;
  for (let threadSlot = threads.top; threadSlot > 0; threadSlot--)
    if (threads.ownershipOf(threadSlot).phase === Phase.Attached) count++;
  return count;
}

/** The bytes of the fixed tables, plus those of the growing tables up to their high-water marks. */
function metadataBytes({ words, layout, threads }: Heap): number {
  // A set of free indexes takes a bit for each, and a thirty-second as much again on each level up.
  const setWords = 1 / 31;
  const perThreadSlot = Thread.Words + layout.pinListWords;
  const perPage = Page.Words + layout.slotWordsPerPage + setWords + (layout.runLeaves && 6 / 32);
  const tables =
    threads.top * perThreadSlot + words[Header.PageTop] * perPage + words[Header.EntryTop] * (Entry.Words + setWords);
  const scopes =
    words[Header.ScopeTop] && words[Header.ScopeTop] * ScopeRow.Words + words[Header.EntryTop] * Member.Words;
  return 4 * Math.ceil(layout.threads + tables + scopes);
}

/** The live handle in an entry, if there is one. */
export function handleAt(heap: Heap, entry: number): Handle | undefined {
  const state = Atomics.load(heap.words, heap.entryRecord(entry) + Entry.State);
  // The size is checked too, because nothing orders the two plain stores of a `malloc` still in progress.
  return hasHandle(state) && sizeIfLive(heap, entry, state & State.GenerationMask) >= 0
    ? handleOf(entry, state)
    : undefined;
}
