/**
 * Decides what a waiting `shareAsync` does to find room, so that it gets in without slowing the threads that it waits for.
 *
 * Each try takes only what is free, which costs the same in any pool. Now and then a try first looks for dead threads,
 * whose loans may hold the memory. A search, as a failing `malloc` makes one, sweeps the handle table and empties every
 * thread's cache. So it is made only if it could find enough, and ever more rarely while it finds nothing.
 */
import { guard } from '../heap/call-guard.js';
import { Limit } from '../heap/handles/cache-policy.js';
import { hasReadySlot, pagesFor, reserveSlot } from '../heap/handles/thread-cache.js';
import type { Heap } from '../heap/heap.js';
import { pagesFree } from '../heap/pages/page-allocator.js';
import { estimateFreeable } from '../heap/pages/zspages.js';
import { wholeWord } from '../layout/size-word.js';
import { Class } from '../layout/words.js';
import { recover } from '../maintenance/recover.js';
import { compactAhead } from '../maintenance/slices.js';
import { now } from '../platform/clock.js';
import { reserveOrReclaim } from '../pool/slow-path.js';

/** A call that gets in within this time does nothing but take what is free. */
const FIRST_EFFORT_MS = 8;
const RECOVERY_INTERVAL_MS = 50;
/** The pause before a search is at least this many times as long as the last search took. */
const PAUSE_PER_SEARCH = 100;
/** The pause doubles after each search that fails, up to this. */
const LONGEST_PAUSE_MS = 5000;

/** How long this thread's last search of each pool took. */
const searchMs = new WeakMap<Heap, number>();

/** A `Reserve` that takes only what is free now. */
export function reserveFree(heap: Heap, size: number): number {
  return hasReadySlot(heap, size) ? size : guard(heap, refill, heap, size);
}

function refill(heap: Heap, size: number): number {
  compactAhead(heap);
  return reserveSlot(heap, size);
}

/** The efforts of one call, from the moment that it is first in its queue. */
export class SpaceFinder {
  #recoverAt: number = FIRST_EFFORT_MS;
  #searchedAt: number = 0;
  #pauseMs: number = FIRST_EFFORT_MS;

  reserve(heap: Heap, size: number, waitedMs: number): number {
    if (waitedMs >= this.#recoverAt) {
      this.#recoverAt = waitedMs + RECOVERY_INTERVAL_MS;
      recover(heap, false);
    }
    const word = reserveFree(heap, size);
    const pauseMs = Math.max(this.#pauseMs, PAUSE_PER_SEARCH * (searchMs.get(heap) ?? 0));
    if (word >= 0 || waitedMs < this.#searchedAt + pauseMs || !couldSearchHelp(heap, size)) return word;
    this.#searchedAt = waitedMs;
    this.#pauseMs = Math.min(2 * pauseMs, LONGEST_PAUSE_MS);
    const start = now();
    const found = reserveOrReclaim(heap, size);
    searchMs.set(heap, now() - start);
    return found;
  }
}

/** It may say yes in vain, but never says no if a search would succeed. It takes no lock, and reads no object. */
function couldSearchHelp(heap: Heap, size: number): boolean {
  // It is handles that are lacking. The search then gives back this thread's own, and neither sweeps nor compacts.
  if (heap.spares.count === 0) return true;
  const needed = pagesFor(heap, size > heap.pageSize ? wholeWord(size) : size);
  return pagesFree(heap) + estimateFreeable(heap) + mostCachedPages(heap) >= needed;
}

/**
 * The most pages that emptying all thread caches could add to the freeable ones. Their slots count twice, to allow for
 * the unused ends of zspages. Besides, a single slot can be what keeps a class from giving up one more zspage.
 */
function mostCachedPages(heap: Heap): number {
  let pagesWithSlots = 0;
  let most = (2 * heap.threads.top * Limit.Budget) / heap.pageSize;
  for (const sizeClass of heap.geometry.classes) {
    if (sizeClass.size > heap.pageSize) break;
    const zspages = heap.words[heap.classRecord(sizeClass) + Class.Zspages];
    pagesWithSlots += zspages * sizeClass.pagesPerZspage;
    if (zspages > 0) most += sizeClass.pagesPerZspage;
  }
  return Math.min(pagesWithSlots, most);
}
