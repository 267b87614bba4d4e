/**
 * The steps of compaction. Zspages are put on their class's draining list, the handle table is swept for the objects in
 * them, and those move a batch at a time. The list is only advice, so any number of threads may compact at once, or die at it.
 */
import { copySlot } from '../heap/access/copy.js';
import type { Heap } from '../heap/heap.js';
import { isPinned } from '../heap/access/pins.js';
import {
  countVacated,
  emptySlots,
  firstOnList,
  fullestWithSpace,
  moveToList,
  openZspage,
  takeSlot,
  vacateSlot,
} from '../heap/pages/zspages.js';
import { fullnessGroup, type SizeClass } from '../layout/size-classes.js';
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
import { yieldToWaiters, Lock, locked } from '../sync/lock.js';

const ZSPAGES_PER_HOLD = 64;
const MOVES_PER_HOLD = 32;
const BYTES_PER_HOLD = 128 * 1024;

export interface Progress {
  objectsMoved: number;
  pagesFreed: number;
  /**
   * Receives the time for which each class lock was held. Only a background thread sets it, and such a thread also
   * yields to threads that wait for the lock.
   */
  readonly onHold?: (ms: number) => void;
}

/** The work on one class. */
interface Job {
  readonly sizeClass: SizeClass;
  readonly mover: Mover;
  readonly batch: EntryIndex[];
}

/** One thread's state during a round or a slice of compaction. */
export class Mover {
  readonly progress: Progress;
  /** Whether objects may go to new zspages. That moves them to lower pages, and frees no pages on balance. */
  readonly movesDown: boolean;
  /** The zspages in which a pinned object was found. This mover does not try to empty them again. */
  readonly stuck: Set<PageIndex> = new Set();
  readonly #heap: Heap;
  readonly #jobs: Map<SizeClass, Job> = new Map();

  constructor(heap: Heap, progress: Progress, movesDown: boolean) {
    this.#heap = heap;
    this.progress = progress;
    this.movesDown = movesDown;
  }

  /** Marks some of the class's emptiest zspages, as far as the others have room for them. Returns whether more could be. */
  mark(sizeClass: SizeClass): boolean {
    return emptySlots(this.#heap, sizeClass) >= sizeClass.objsPerZspage && this.#hold(sizeClass, markEmptiest);
  }

  /** Takes some zspages off the class's draining list. Returns whether more may be left. */
  unmark(sizeClass: SizeClass): boolean {
    return isDraining(this.#heap, sizeClass) && this.#hold(sizeClass, unmark);
  }

  /**
   * Moves, in batches, the objects of entries `first` to `last` that lie in draining zspages. Returns a measure of the
   * work: the objects' bytes, plus 64 for each.
   */
  sweep(first: EntryIndex, last: EntryIndex): number {
    const heap = this.#heap;
    let bytes = 0;
    for (let entry = first; entry <= last; entry++) {
      const location = heap.words[heap.entryRecord(entry) + Entry.Location];
      const sizeClass = location === 0 ? undefined : drainingClass(heap, location);
      if (sizeClass === undefined) continue;
      bytes += sizeClass.size + 64;
      const moves = this.#job(sizeClass).batch.push(entry);
      if (moves === MOVES_PER_HOLD || moves * sizeClass.size >= BYTES_PER_HOLD) this.#hold(sizeClass, moveBatch);
    }
    return bytes;
  }

  /** Moves what the sweep has found and not yet moved. */
  finish(): void {
    for (const { sizeClass, batch } of this.#jobs.values()) if (batch.length > 0) this.#hold(sizeClass, moveBatch);
  }

  #job(sizeClass: SizeClass): Job {
    let job = this.#jobs.get(sizeClass);
    if (job === undefined) this.#jobs.set(sizeClass, (job = { sizeClass, mover: this, batch: [] }));
    return job;
  }

  /** Runs one short step under the class's lock. */
  #hold(sizeClass: SizeClass, step: (heap: Heap, job: Job) => boolean): boolean {
    const heap = this.#heap;
    const lock = heap.classRecord(sizeClass);
    const { onHold } = this.progress;
    if (onHold === undefined) return locked(heap, lock, step, this.#job(sizeClass));
    let hasWaiters = false;
    const timed = (_: Heap, job: Job): boolean => {
      const start = performance.now();
      const more = step(heap, job);
      onHold(performance.now() - start);
      hasWaiters = (heap.words[lock] & Lock.Waiters) !== 0;
      return more;
    };
    const more = locked(heap, lock, timed, this.#job(sizeClass));
    if (hasWaiters) yieldToWaiters(heap);
    return more;
  }
}

export function isDraining(heap: Heap, sizeClass: SizeClass): boolean {
  return firstOnList(heap, sizeClass, List.Draining) !== 0;
}

/**
 * With E empty slots and n slots to a zspage, any floor(E / n) zspages can be emptied into the rest:
 * their objects and their own empty slots add up to at most E.
 */
function markEmptiest(heap: Heap, { sizeClass, mover: { stuck } }: Job): boolean {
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
  const isMarked = heap.words[heap.pageRecord(heap.zspageOf(page)) + Page.List] === List.Draining;
  return isMarked ? heap.classOfPage(page) : undefined;
}

function moveBatch(heap: Heap, job: Job): boolean {
  let pagesFreed = 0;
  for (const entry of job.batch) pagesFreed += move(heap, job, entry);
  job.batch.length = 0;
  if (pagesFreed === 0 || job.mover.movesDown) return false;
  job.mover.progress.pagesFreed += pagesFreed;
  Atomics.add(heap.counters, Header.PagesCompacted / 2, BigInt(pagesFreed));
  return false;
}

/** Moves one object out of a draining zspage, unless it is pinned. Returns the pages that this freed. */
function move(heap: Heap, { sizeClass, mover }: Job, entry: EntryIndex): number {
  const { words } = heap;
  const at = heap.entryRecord(entry);
  const from = words[at + Entry.Location];
  if (drainingClass(heap, from) !== sizeClass || (!mover.movesDown && fullestWithSpace(heap, sizeClass) === 0))
    return 0;
  // Flag first and look for pins second: `pins.ts` does the reverse.
  Atomics.store(words, at + Entry.Location, from | Moving.Flag);
  const isHeld = isPinned(heap, entry, Atomics.load(words, at + Entry.State));
  const zspage = isHeld
    ? 0
    : fullestWithSpace(heap, sizeClass) || openZspage(heap, sizeClass, sizeClass.pagesPerZspage);
  if (zspage === 0) {
    Atomics.store(words, at + Entry.Location, from);
    mover.stuck.add(heap.zspageOf(heap.pageOf(from)));
    return 0;
  }
  const to = takeSlot(heap, sizeClass, zspage);
  copySlot(heap, from, to, sizeClass.size);
  // The commit. It pairs with the load in `locate`, which then sees the copied bytes.
  Atomics.store(words, at + Entry.Location, to);
  // `Objects.prefilter` may be reading the old slot with no pin. This count tells it to distrust what it read.
  Atomics.add(words, Header.Moves, 1);
  mover.progress.objectsMoved++;
  return countVacated(heap, sizeClass, vacateSlot(heap, sizeClass, from), 1);
}
