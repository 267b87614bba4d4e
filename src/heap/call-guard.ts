/**
 * Call guards, which surround work that an exception, such as a stack overflow, may cut short. An exception leaves
 * `heap.unfinished` raised, and the thread's next call then cleans up as it would after a dead thread. For speed,
 * `malloc`, `free`, `read`, `write` and the mappings raise and lower that count themselves.
 */
import type { Heap } from './heap.js';
import { freeUnconfirmed } from './handles/objects.js';
import { trimThreadCache } from './handles/thread-cache.js';

export const enum Unfinished {
  /**
   * A value of `heap.unfinished` that no count reaches. It says that the only thing to clean up is `heap.unconfirmed`,
   * which needs no sweep of the handle table.
   */
  OnlyUnconfirmed = -0x8000,
}

/** Runs `body(owner, argument)` in a call guard. Passing the two values saves the caller a closure. */
export function guard<O, A, R>(heap: Heap, body: (owner: O, argument: A) => R, owner: O, argument: A): R {
  heap.unfinished++;
  const result = body(owner, argument);
  heap.unfinished--;
  return result;
}

/**
 * As `guard`, for a whole call, which ends by trimming the thread's cache. `body` sets `heap.committed` straight after
 * the store that makes its change. From then on the call must not fail: it returns `resultIfCommitted`, and a later call finishes
 * the work or reports why it cannot.
 */
export function guardCall<O, A, R>(
  heap: Heap,
  body: (owner: O, argument: A) => R,
  owner: O,
  argument: A,
  resultIfCommitted: R,
): R {
  heap.committed = false;
  heap.unfinished++;
  let result = resultIfCommitted;
  try {
    result = body(owner, argument);
    trimThreadCache(heap);
    heap.unfinished--;
  } catch (error) {
    if (!(heap.committed as boolean)) throw error;
  }
  return result;
}

/** Makes the next call clean up what a dead thread, or a call that was cut short, has left behind. */
export function requestRecovery(heap: Heap): void {
  heap.unfinished++;
}

/** Records that recovery has cleaned up after all of this thread's unfinished calls. */
export function markRecovered(heap: Heap): void {
  heap.unfinished = 0;
}

/** Frees the object that a fast allocation gave up on, if that is all that is unfinished. */
export function dropUnconfirmed(heap: Heap): void {
  if (heap.unfinished !== Unfinished.OnlyUnconfirmed) return;
  heap.unfinished = 1;
  freeUnconfirmed(heap);
  heap.unfinished = 0;
}
