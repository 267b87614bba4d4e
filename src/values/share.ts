/// <reference lib="esnext.disposable" preserve="true" />
/** Puts values into a pool, and takes them out again. */
import { type Signal, toOptions, toSignal } from '../arguments.js';
import { hasCode } from '../errors.js';
import { guardCall } from '../heap/call-guard.js';
import { freeHandle } from '../heap/handles/objects.js';
import type { Heap } from '../heap/heap.js';
import type { Handle } from '../layout/handle.js';
import type { Pool } from '../pool/pool.js';
import type { JoinedScope } from '../pool/scope.js';
import { outOfMemory, reserveOrReclaim } from '../pool/slow-path.js';
import { withHeap } from './auto-attach.js';
import { EncodedValue } from './encode.js';
import { storeInTurn, wakeWaiting } from './share-queue.js';
import { releasedError, type Shared, toShared } from './shared.js';
import { assertCanFit, type Destination, toDestination, tryStore } from './store.js';

export interface ShareOptions {
  /** Ends the wait. The call then rejects with the signal's reason, and has stored nothing. */
  signal?: Signal | undefined;
}

/**
 * Copies a value into a pool or a scope, as one object. Disposing of the result releases it. A full pool throws
 * `ERR_ZS_OUT_OF_MEMORY`.
 */
export function share<T>(poolOrScope: Pool | JoinedScope, value: T): Shared<T> & Disposable {
  const destination = toDestination(poolOrScope);
  const encoded = encodeFor(destination, value);
  const handle = tryStore(destination, encoded, reserveOrReclaim);
  if (handle === undefined) throw outOfMemory(destination.open(), encoded.size);
  return referenceTo(destination.buffer, handle);
}

/**
 * As `share`, but it waits while the pool is full, in the order of this thread's calls. A call that waits holds no copy
 * of the value's arrays, so do not change them until it has settled.
 */
export async function shareAsync<T>(
  poolOrScope: Pool | JoinedScope,
  value: T,
  options: ShareOptions = {},
): Promise<Shared<T> & Disposable> {
  const destination = toDestination(poolOrScope);
  const signal = toSignal(toOptions(options, ['signal']).signal);
  const stored = storeInTurn(destination, encodeFor(destination, value), signal);
  return referenceTo(destination.buffer, typeof stored === 'number' ? stored : await stored);
}

/** Frees a value, from any thread. Loans that have begun stay good. A second call throws `ERR_ZS_INVALID_HANDLE`. */
export function release(shared: Shared<unknown>): void {
  const { buffer, handle } = toShared(shared);
  withHeap(buffer, (heap): void => {
    if (!tryRelease(heap, handle)) throw releasedError(heap.name);
  });
}

function encodeFor(destination: Destination, value: unknown): EncodedValue {
  const encoded = new EncodedValue(value);
  assertCanFit(destination.open(), encoded.size);
  return encoded;
}

function tryRelease(heap: Heap, handle: Handle): boolean {
  wakeWaiting(heap);
  return guardCall(heap, freeHandle, heap, handle, true);
}

/** The method is not enumerable, so the reference equals the clone of it that another thread gets. */
function referenceTo<T>(buffer: SharedArrayBuffer, handle: Handle): Shared<T> & Disposable {
  return Object.defineProperty({ buffer, handle }, Symbol.dispose, { value: disposerOf(buffer, handle) }) as Shared<T> &
    Disposable;
}

/** Unlike `release`, disposal does nothing if the value or its pool is gone already. */
function disposerOf(buffer: SharedArrayBuffer, handle: Handle): () => void {
  let isDisposed = false;
  return (): void => {
    try {
      if (!isDisposed) withHeap(buffer, (heap) => tryRelease(heap, handle));
    } catch (error) {
      if (!hasCode(error, 'ERR_ZS_CLOSED')) throw error;
    }
    isDisposed = true;
  };
}
