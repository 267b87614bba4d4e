/** The housekeeping at the start of a public call, when the thread has no lock, no draft and no pin but its mappings. */
import { show, ZsmallocError } from '../errors.js';
import { guard } from '../heap/call-guard.js';
import type { Heap } from '../heap/heap.js';
import { drain, trimToBudget } from '../heap/handles/thread-cache.js';
import { Alert, Header } from '../layout/words.js';
import { publishLivenessId } from '../sync/thread-slots.js';
import { recover } from '../maintenance/recover.js';
import { countSlowCall } from '../maintenance/steal.js';

/** Begins a call. The one test covers all that is unusual: an alert, unfinished work, no liveness id. */
export function enter(heap: Heap): Heap {
  if ((heap.words[Header.Alert] | heap.unfinished | heap.lacksLivenessId) !== 0) handleAlerts(heap);
  return heap;
}

export function isDestroyed(heap: Heap): boolean {
  return (heap.words[Header.Alert] & Alert.Destroyed) !== 0;
}

export function closedError(name: string, how: 'destroyed' | 'detached'): ZsmallocError {
  const wayOut = how === 'destroyed' ? 'Create a new one.' : 'Attach to its buffer again.';
  return new ZsmallocError('ERR_ZS_CLOSED', `Pool ${show(name)} was ${how}. ${wayOut}`);
}

function handleAlerts(heap: Heap): void {
  if (isDestroyed(heap)) throw closedError(heap.name, 'destroyed');
  if (heap.lacksLivenessId !== 0 && publishLivenessId(heap.threads, heap.id)) heap.lacksLivenessId = 0;
  if (heap.unfinished !== 0) recover(heap, true);
  if (heap.words[Header.Alert] & Alert.NoCaching) countSlowCall(heap);
  if (heap.words[Header.Alert] !== 0) trimExcess(heap);
}

export function trimExcess(heap: Heap): void {
  guard(heap, trimToBudget, heap, undefined);
}

/** Gives back this thread's caches, so that what follows sees the pool as it would be without them. */
export function flushCache(heap: Heap): Heap {
  guard(heap, drain, heap, undefined);
  return heap;
}
