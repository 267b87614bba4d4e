/** Compacts the whole pool in one call. `slices.ts` does the same a little at a time. */
import type { Heap } from '../heap/heap.js';
import { Header } from '../layout/words.js';
import { isDraining, Mover, type Progress } from './moves.js';

/** One round is enough in a quiet pool. Further rounds work around pinned objects and other threads' changes. */
const MOST_ROUNDS = 6;

/** Compacts every class, and returns the pages that this freed. */
export function compact(heap: Heap, progress: Progress = { objectsMoved: 0, pagesFreed: 0 }): number {
  const before = progress.pagesFreed;
  const mover = new Mover(heap, progress, false);
  for (let round = 0; round < MOST_ROUNDS; round++) {
    for (const sizeClass of heap.geometry.classes) while (mover.mark(sizeClass));
    if (!emptyMarked(heap, mover)) break;
  }
  return progress.pagesFreed - before;
}

/** Moves all that it can out of the draining zspages, and unmarks those that are left. Returns false if there were none. */
export function emptyMarked(heap: Heap, mover: Mover): boolean {
  const { classes } = heap.geometry;
  if (!classes.some((sizeClass) => isDraining(heap, sizeClass))) return false;
  mover.sweep(1, Atomics.load(heap.words, Header.EntryTop));
  mover.finish();
  for (const sizeClass of classes) while (mover.unmark(sizeClass));
  return true;
}
