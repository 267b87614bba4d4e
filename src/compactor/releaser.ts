/** Decides when the compactor gives memory back. */
import type { Heap } from '../heap/heap.js';
import { Header } from '../layout/words.js';
import type { Discarder } from '../platform/discard.js';
import type { Progress } from '../maintenance/moves.js';
import { countDisused, packDown, releaseDisused } from '../maintenance/release.js';

const TICK_MS = 200;
const DISUSED_AFTER_TICKS = 5;
const LEAST_BYTES = 2 ** 20;
/**
 * A steady churn leaves some pages unused for a while, so a release begins only when the unused pages reach
 * `FIRST_SHARE` of the used ones. For a few seconds after that the pool may still be shrinking, and `LATER_SHARE` is
 * enough.
 */
const FIRST_SHARE = 1 / 8;
const LATER_SHARE = 1 / 64;
const SHRINKING_TICKS = 15;

export class Releaser {
  bytesReleased: number = 0;
  readonly #discarder: Discarder;
  readonly #progress: Progress;
  #nextTickAt: number = 0;
  #shrinkingUntil: number = 0;

  constructor(discarder: Discarder, progress: Progress) {
    this.#discarder = discarder;
    this.#progress = progress;
  }

  /** Releases what has been free for about a second, if that is enough to be worth it. */
  releaseIfDue(heap: Heap): void {
    if (performance.now() < this.#nextTickAt) return;
    this.#nextTickAt = performance.now() + TICK_MS;
    const { words } = heap;
    const tick = Atomics.add(words, Header.Tick, 1) + 1;
    const share = tick < this.#shrinkingUntil ? LATER_SHARE : FIRST_SHARE;
    const least = Math.max(Math.min(LEAST_BYTES / heap.pageSize, heap.pageCount / 8), share * words[Header.PagesUsed]);
    if (words[Header.PagesResident] < least || countDisused(heap, tick - DISUSED_AFTER_TICKS) < least) return;
    this.#shrinkingUntil = tick + SHRINKING_TICKS;
    this.release(heap, tick - DISUSED_AFTER_TICKS);
  }

  /** Releases the pages that were free at `tick`, and those that packing frees. */
  release(heap: Heap, tick: number): void {
    packDown(heap, this.#progress);
    this.bytesReleased += releaseDisused(heap, this.#discarder, tick);
  }
}
