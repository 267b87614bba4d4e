/**
 * Compacts in bounded slices, so that no call has to sweep the whole handle table. It begins when the free pages fall
 * to half of the low watermark. Each thread then sweeps in proportion to the pages that it takes, at a pace that ends
 * the sweep before they fall to a quarter. The shared stage and cursor have no lock, since a race only repeats or skips
 * a little work.
 */
import type { Heap } from '../heap/heap.js';
import { lowWatermark, pagesFree } from '../heap/pages/page-allocator.js';
import { emptySlots, estimateFreeable } from '../heap/pages/zspages.js';
import { freeablePages, type SizeClass } from '../layout/size-classes.js';
import { Class, Header } from '../layout/words.js';
import { isDraining, Mover, type Progress } from './moves.js';

const enum Stage {
  Idle,
  Marking,
  Sweeping,
  Unmarking,
}

/** Work is counted in entries looked at. A slice does about this much, which takes some 100 µs. */
const SLICE = 8192;
const SLICES_PER_CALL = 3;
const CHUNK = 64;
const HOLD_WORK = 512;
const BYTES_PER_WORK = 8;
/** A smaller pool is compacted whole in about a millisecond. */
const SLICED_FROM_PAGES = 512;

export function isSliced(heap: Heap): boolean {
  return heap.pageCount >= SLICED_FROM_PAGES;
}

/** Does this thread's share of the sweep, if the pool is short of pages. The caller holds no class's lock. */
export function compactAhead(heap: Heap): void {
  const debt = heap.compactionDebt;
  if (debt.hasNewPages) {
    const watermark = lowWatermark(heap);
    const top = heap.words[Header.EntryTop];
    if (isSliced(heap) && wantsSlice(heap, watermark / 2)) debt.charge((4 * top) / watermark, top);
    else debt.cancel();
  }
  for (let count = 0; count < SLICES_PER_CALL && debt.entries > 0; count++) {
    const swept = slice(heap, { objectsMoved: 0, pagesFreed: 0 }, debt.entries);
    debt.pay(heap.words[Header.SliceStage] === Stage.Idle ? debt.entries : swept);
  }
}

/** Whether a sweep is under way, or would be worth it with fewer than `low` pages free. */
export function wantsSlice(heap: Heap, low: number): boolean {
  if (heap.words[Header.SliceStage] !== Stage.Idle) return true;
  return pagesFree(heap) < low && estimateFreeable(heap) >= lowWatermark(heap) / 4;
}

/** Takes the sweep a slice further, or begins one. Returns how many entries it looked at, which is about `wanted` at most. */
export function slice(heap: Heap, progress: Progress, wanted: number = SLICE): number {
  const { words } = heap;
  const mover = new Mover(heap, progress, false);
  const begin = (stage: Stage): void => {
    Atomics.store(words, Header.SliceCursor, 0);
    Atomics.store(words, Header.SliceStage, stage);
  };
  if (words[Header.SliceStage] === Stage.Idle) begin(Stage.Marking);
  let looked = 0;
  for (let work = 0; work < SLICE && looked < wanted;) {
    const stage = Atomics.load(words, Header.SliceStage);
    if (stage === Stage.Idle) break;
    if (stage === Stage.Sweeping) {
      const first = Atomics.add(words, Header.SliceCursor, CHUNK) + 1;
      const top = Atomics.load(words, Header.EntryTop);
      work += CHUNK + mover.sweep(first, Math.min(top, first + CHUNK - 1)) / BYTES_PER_WORK;
      looked += CHUNK;
      if (first + CHUNK <= top) continue;
      mover.finish();
      begin(Stage.Unmarking);
    } else {
      const isDone = stage === Stage.Marking ? !markSome(heap, mover) : !unmarkSome(heap, mover);
      if (isDone) begin(stage === Stage.Marking ? Stage.Sweeping : Stage.Idle);
      work += HOLD_WORK;
    }
  }
  mover.finish();
  return looked;
}

/** Marks in the class with the most to gain, until a sweep has enough to do. Returns whether it marked any. */
function markSome(heap: Heap, mover: Mover): boolean {
  const drainingOf = (sizeClass: SizeClass): number => heap.words[heap.classRecord(sizeClass) + Class.Draining];
  let [marked, most, best] = [0, 0, heap.geometry.classes[0]];
  for (const sizeClass of heap.geometry.classes) {
    const pages = drainingOf(sizeClass) * sizeClass.pagesPerZspage;
    const gain = freeablePages(sizeClass, emptySlots(heap, sizeClass)) - pages;
    marked += pages;
    if (gain > most) [most, best] = [gain, sizeClass];
  }
  // Marking many more pages than the low watermark would need more moves than the sweep's pace allows.
  if (most === 0 || marked >= 1.5 * lowWatermark(heap)) return false;
  const before = drainingOf(best);
  mover.mark(best);
  return drainingOf(best) > before;
}

function unmarkSome(heap: Heap, mover: Mover): boolean {
  const sizeClass = heap.geometry.classes.find((each) => isDraining(heap, each));
  if (sizeClass !== undefined) mover.unmark(sizeClass);
  return sizeClass !== undefined;
}
