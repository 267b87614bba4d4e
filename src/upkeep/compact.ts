/**
 * Compaction. A round puts each class's emptiest zspages on its draining list, sweeps the handle
 * table once for the objects in them, and moves those to the fullest zspages, a batch at a time.
 * The draining list is only advice, so any number of threads may compact at once, or die at it.
 */
import { copySlot } from '../heap/copy.js';
import type { Heap } from '../heap/heap.js';
import { isPinned } from '../heap/pins.js';
import {
  countVacated,
  emptySlots,
  firstOnList,
  fullestWithRoom,
  moveToList,
  takeSlots,
  vacateSlot,
} from '../heap/zspages.js';
import {
  Class,
  Entry,
  type EntryIndex,
  Header,
  List,
  type Location,
  Moving,
  Page,
  type PageIndex,
} from '../layout/words.js';
import { fullnessGroup, type SizeClass } from '../layout/size-classes.js';
import { locked } from '../sync/lock.js';

/** In a quiet pool one round does all. More are for pinned objects, and for what other threads change. */
const MOST_ROUNDS = 6;
const ZSPAGES_PER_HOLD = 64;
const MOVES_PER_HOLD = 32;
const BYTES_PER_HOLD = 128 * 1024;

export interface Progress {
  objectsMoved: number;
  pagesFreed: number;
  /** Hears how long each class lock was held. */
  readonly onHold?: (ms: number) => void;
}

/** The work on one class in one round. */
interface Job {
  readonly sizeClass: SizeClass;
  readonly progress: Progress;
  /** Zspages in which a pinned object was met, which later rounds do not try to empty. */
  readonly stuck: Set<PageIndex>;
  readonly batch: EntryIndex[];
}

const destination = new Int32Array(1);

/** Compacts every class, and returns the pages that this freed. */
export function compact(heap: Heap, progress: Progress = { objectsMoved: 0, pagesFreed: 0 }): number {
  const before = progress.pagesFreed;
  const stuck = new Set<PageIndex>();
  for (let round = 0; round < MOST_ROUNDS; round++) {
    const jobs = new Map<SizeClass, Job>();
    for (const sizeClass of heap.geometry.classes) {
      const idle = emptySlots(heap, sizeClass) < sizeClass.objsPerZspage;
      if (idle && firstOnList(heap, sizeClass, List.Draining) === 0) continue;
      const job: Job = { sizeClass, progress, stuck, batch: [] };
      while (hold(heap, job, markEmptiest));
      if (firstOnList(heap, sizeClass, List.Draining) !== 0) jobs.set(sizeClass, job);
    }
    if (jobs.size === 0) break;
    sweep(heap, jobs);
    for (const job of jobs.values()) {
      hold(heap, job, moveBatch);
      while (hold(heap, job, unmark));
    }
  }
  return progress.pagesFreed - before;
}

/** Runs one short step under the class's lock. A step returns whether it has more to do. */
function hold(heap: Heap, job: Job, step: (heap: Heap, job: Job) => boolean): boolean {
  const { onHold } = job.progress;
  const timed = (): boolean => {
    const start = performance.now();
    const more = step(heap, job);
    onHold?.(performance.now() - start);
    return more;
  };
  return locked(heap, heap.classRecord(job.sizeClass), onHold === undefined ? step : timed, job);
}

/**
 * With E empty slots and n slots to a zspage, any floor(E / n) zspages can be emptied into the rest:
 * their objects and their own empty slots add up to at most E.
 */
function markEmptiest(heap: Heap, { sizeClass, stuck }: Job): boolean {
  const { words } = heap;
  const draining = words[heap.classRecord(sizeClass) + Class.Draining];
  const wanted = Math.floor(emptySlots(heap, sizeClass) / sizeClass.objsPerZspage) - draining;
  let left = Math.min(wanted, ZSPAGES_PER_HOLD);
  for (let group = 0; group < List.Full; group++) {
    for (let zspage = firstOnList(heap, sizeClass, group); zspage !== 0 && left > 0;) {
      const after = words[heap.pageRecord(zspage) + Page.After];
      if (!stuck.has(zspage)) {
        moveToList(heap, sizeClass, zspage, List.Draining);
        left--;
      }
      zspage = after;
    }
  }
  return left === 0 && wanted > ZSPAGES_PER_HOLD;
}

function unmark(heap: Heap, { sizeClass }: Job): boolean {
  for (let count = 0; count < ZSPAGES_PER_HOLD; count++) {
    const zspage = firstOnList(heap, sizeClass, List.Draining);
    if (zspage === 0) return false;
    const used = heap.words[heap.pageRecord(zspage) + Page.Used];
    moveToList(heap, sizeClass, zspage, fullnessGroup(used, sizeClass.objsPerZspage));
  }
  return true;
}

/** The class of a location in a draining zspage. Without that class's lock the answer is a hint. */
function drainingClass(heap: Heap, location: Location): SizeClass | undefined {
  const page = heap.pageOf(location & Moving.LocationMask);
  const isDraining = heap.words[heap.pageRecord(heap.zspageOf(page)) + Page.List] === List.Draining;
  return isDraining ? heap.classOfPage(page) : undefined;
}

function sweep(heap: Heap, jobs: ReadonlyMap<SizeClass, Job>): void {
  const { words } = heap;
  const top = Atomics.load(words, Header.EntryTop);
  for (let entry = 1; entry <= top; entry++) {
    const location = words[heap.entryRecord(entry) + Entry.Location];
    const sizeClass = location === 0 ? undefined : drainingClass(heap, location);
    const job = sizeClass && jobs.get(sizeClass);
    if (job === undefined) continue;
    const moves = job.batch.push(entry);
    if (moves === MOVES_PER_HOLD || moves * job.sizeClass.size >= BYTES_PER_HOLD) hold(heap, job, moveBatch);
  }
}

function moveBatch(heap: Heap, job: Job): boolean {
  let pagesFreed = 0;
  for (const entry of job.batch) pagesFreed += move(heap, job, entry);
  job.batch.length = 0;
  job.progress.pagesFreed += pagesFreed;
  if (pagesFreed > 0) Atomics.add(heap.counters, Header.PagesCompacted / 2, BigInt(pagesFreed));
  return false;
}

/** Moves one object out of a draining zspage, unless it is pinned. Returns the pages that this freed. */
function move(heap: Heap, { sizeClass, progress, stuck }: Job, entry: EntryIndex): number {
  const { words } = heap;
  const at = heap.entryRecord(entry);
  const from = words[at + Entry.Location];
  const zspage = drainingClass(heap, from) === sizeClass ? fullestWithRoom(heap, sizeClass) : 0;
  if (zspage === 0) return 0;
  // Flag first and look for pins second: `pins.ts` does the reverse.
  Atomics.store(words, at + Entry.Location, from | Moving.Flag);
  if (isPinned(heap, entry, Atomics.load(words, at + Entry.State))) {
    Atomics.store(words, at + Entry.Location, from);
    stuck.add(heap.zspageOf(heap.pageOf(from)));
    return 0;
  }
  takeSlots(heap, sizeClass, zspage, destination, 0, 1);
  copySlot(heap, from, destination[0], sizeClass.size);
  // The commit. It pairs with the load in `locate`, which then sees the copied bytes.
  Atomics.store(words, at + Entry.Location, destination[0]);
  progress.objectsMoved++;
  return countVacated(heap, sizeClass, vacateSlot(heap, sizeClass, from), 1);
}
