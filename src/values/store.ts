/** Copies an encoded value into a pool or a scope, as one object. */
import { invalidArgument, show, ZsmallocError } from '../errors.js';
import { copyIn } from '../heap/access/copy.js';
import { locate, Pinned, unpin } from '../heap/access/pins.js';
import { guard } from '../heap/call-guard.js';
import { draft, publish } from '../heap/handles/objects.js';
import type { Heap } from '../heap/heap.js';
import { addToScope, type ScopeName } from '../heap/scopes/lifecycle.js';
import type { Handle } from '../layout/handle.js';
import { MAX_OBJECT_SIZE } from '../layout/options.js';
import { enter } from '../pool/housekeeping.js';
import { heapOf, Pool } from '../pool/pool.js';
import { accessOf } from '../pool/scope.js';
import type { EncodedValue } from './encode.js';

/** The pool or the scope that a value goes into. */
export interface Destination {
  readonly buffer: SharedArrayBuffer;
  /** The scope, if it is one. */
  readonly name: ScopeName | undefined;
  /** Begins a call. It throws `ERR_ZS_CLOSED` if the pool or the scope is closed. */
  readonly open: () => Heap;
}

/** Readies a slot of `size` bytes and returns its size word, or returns -1 if it finds no room. */
export type Reserve = (heap: Heap, size: number) => number;

interface Draft {
  readonly word: number;
  readonly parts: readonly Uint8Array[];
  readonly scope: ScopeName | undefined;
}

export function toDestination(given: unknown): Destination {
  if (given instanceof Pool) return { buffer: given.buffer, name: undefined, open: () => enter(heapOf(given)) };
  const scope = typeof given === 'object' && given !== null ? accessOf(given) : undefined;
  if (scope === undefined) throw invalidArgument('The first argument', 'a Pool or a scope of one', given);
  return scope;
}

/** Throws `ERR_ZS_TOO_LARGE` if the value would not fit even in the empty pool. */
export function assertCanFit({ name, settings }: Heap, size: number): void {
  const low = (['capacity', 'maxObjectSize'] as const).filter((option) => settings[option] < size);
  if (low.length === 0) return;
  const limits = low.map((option) => `${option} is ${settings[option]}`).join(' and its ');
  const wayOut =
    size > MAX_OBJECT_SIZE
      ? `No object can exceed ${MAX_OBJECT_SIZE} bytes, so share it as several values.`
      : `Create the pool with ${low.join(' and ')} of at least ${size}. A large maxObjectSize costs no memory.`;
  throw new ZsmallocError(
    'ERR_ZS_TOO_LARGE',
    `A value of ${size} bytes can never fit in pool ${show(name)}, whose ${limits}. ${wayOut}`,
  );
}

/** Returns `undefined`, having changed nothing, if `reserve` finds no room. */
export function tryStore(destination: Destination, value: EncodedValue, reserve: Reserve): Handle | undefined {
  // This comes first because it may throw, and a reserved slot has to be used at once.
  const parts = value.parts();
  for (;;) {
    const heap = destination.open();
    const word = reserve(heap, value.size);
    if (word < 0) return undefined;
    const handle = guard(heap, fillAndPublish, heap, { word, parts, scope: destination.name });
    if (handle !== 0) return handle;
  }
}

/** Returns 0 if another thread has taken the reserved slot, or the scope has closed. */
function fillAndPublish(heap: Heap, { word, parts, scope }: Draft): Handle | 0 {
  // Until it is published the object is a draft, which recovery frees if this thread dies.
  const entry = draft(heap, word, parts[0]);
  if (entry === 0) return 0;
  const location = locate(heap, entry);
  for (let i = 1, offset = parts[0].length; i < parts.length; offset += parts[i++].length) {
    copyIn(heap, location, offset, parts[i]);
  }
  if (scope === undefined) return publish(heap, entry);
  const handle = addToScope(heap, { scope: scope.scope, serial: scope.serial, draft: entry, word });
  if (handle === 0) unpin(heap, entry, Pinned.Directly);
  return handle;
}
