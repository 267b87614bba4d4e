/**
 * The work at the start of a public call. The thread then holds no lock, no unpublished object, and no pin other than
 * its mappings, so it can safely recover and give back its caches.
 */
import { show, ZsmallocError } from '../errors.js';
import { dropUnconfirmed, guard, requestRecovery } from '../heap/call-guard.js';
import type { Heap } from '../heap/heap.js';
import { drain, trimToBudget } from '../heap/handles/thread-cache.js';
import { Alert, Header } from '../layout/words.js';
import { type Connection, connectionOf } from '../named/connection.js';
import { publishLivenessId } from '../sync/thread-slots.js';
import { recover } from '../maintenance/recover.js';
import { countSlowCall } from '../maintenance/steal.js';

/**
 * Begins a call. One test covers all the rare cases: a pool-wide alert, an interrupted earlier call, and a missing
 * liveness id.
 */
export function enter(heap: Heap): Heap {
  if ((heap.words[Header.Alert] | heap.unfinished | heap.lacksLivenessId) !== 0) handleAlerts(heap);
  return heap;
}

export function isDestroyed(heap: Heap): boolean {
  return (heap.words[Header.Alert] & Alert.Destroyed) !== 0 || heap.wasDestroyed;
}

/** Lets go of named memory that is destroyed, since its users have no reason to call `detach`. A mapped view delays that. */
export function releaseIfDestroyed(heap: Heap): void {
  const connection =
    isDestroyed(heap) && !heap.hasLeft && heap.mappings.count === 0 ? connectionOf(heap.buffer) : undefined;
  if (connection !== undefined) disconnect(heap, connection, []);
}

/** Afterwards the memory may read as zeros, which would look like a sound pool. So the heap itself remembers its end. */
export function disconnect(heap: Heap, connection: Connection, views: readonly Uint8Array[]): void {
  heap.wasDestroyed = isDestroyed(heap);
  heap.hasLeft = true;
  requestRecovery(heap);
  connection.close(views);
}

/** The error for a call on a pool that is closed. */
export function refuseCall(heap: Heap): never {
  releaseIfDestroyed(heap);
  throw closedError(heap.name, isDestroyed(heap) ? 'destroyed' : 'detached');
}

export function closedError(name: string, how: 'destroyed' | 'detached'): ZsmallocError {
  const wayOut = how === 'destroyed' ? 'Create a new one.' : 'Attach to its buffer again.';
  return new ZsmallocError('ERR_ZS_CLOSED', `Pool ${show(name)} was ${how}. ${wayOut}`);
}

function handleAlerts(heap: Heap): void {
  if (isDestroyed(heap)) refuseCall(heap);
  if (heap.lacksLivenessId !== 0 && publishLivenessId(heap.threads, heap.id)) heap.lacksLivenessId = 0;
  dropUnconfirmed(heap);
  if (heap.unfinished !== 0) recover(heap, true);
  if (heap.words[Header.Alert] & Alert.NoCaching) countSlowCall(heap);
  if (heap.words[Header.Alert] !== 0) guard(heap, trimToBudget, heap, undefined);
}

/** Gives back this thread's caches, so that what follows sees the pool as it would be without them. */
export function flushThreadCache(heap: Heap): Heap {
  guard(heap, drain, heap, undefined);
  return heap;
}
