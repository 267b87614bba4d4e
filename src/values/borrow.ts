/// <reference lib="esnext.disposable" preserve="true" />
/** Reads a shared value: as a loan whose arrays are views of the pool, or as a private copy. */
import { isThenable, toFunction } from '../arguments.js';
import { hasCode } from '../errors.js';
import { copyOut } from '../heap/access/copy.js';
import type { Mapping } from '../heap/access/mapping-table.js';
import { map } from '../heap/access/mappings.js';
import { locate, Pinned } from '../heap/access/pins.js';
import { finishAccess, pinnedSize, tryAccess } from '../heap/access/read-write.js';
import { endMappingUse } from '../heap/access/with-mapped.js';
import type { Heap } from '../heap/heap.js';
import { entryOf, generationOf, type Handle } from '../layout/handle.js';
import type { Location } from '../layout/words.js';
import { detach } from '../pool/attachment.js';
import { enter } from '../pool/housekeeping.js';
import { attachTo, withHeap } from './auto-attach.js';
import { decode, type EncodedBytes } from './decode.js';
import { releasedError, type Shared, toShared } from './shared.js';

/** A value whose arrays are views of the pool. They are to be read, and only until `end`. */
export interface Loan<T> {
  readonly value: T;
  /** Ends the loan. A second call does nothing. */
  end(): void;
  /** Ends the loan, for `using`. */
  [Symbol.dispose](): void;
}

/**
 * Calls `fn(value)` and returns its result. The value's typed arrays are views of the pool, with no copy, and are lent to
 * read until `fn` or its promise ends. It works in any thread, with no set-up.
 */
export function borrow<T, R>(shared: Shared<T>, fn: (value: T) => R): R;
/** Lends the value until the loan's `end`, even if it is released meanwhile. */
export function borrow<T>(shared: Shared<T>): Loan<T>;
export function borrow<T>(shared: Shared<T>, ...rest: ((value: T) => unknown)[]): unknown {
  if (rest.length === 0) return beginLoan(shared);
  const fn = toFunction('fn', rest[0]);
  const { value, end } = beginLoan(shared);
  let endsLater = false;
  try {
    const result = fn(value);
    if (!isThenable(result)) return result;
    endsLater = true;
    return Promise.resolve(result).finally(end);
  } finally {
    if (!endsLater) end();
  }
}

/** A private copy of the value, to keep, change or transfer. */
export function copyOf<T>(shared: Shared<T>): T {
  const { buffer, handle } = toShared(shared);
  return withHeap(buffer, (heap): T => {
    const entry = entryOf(handle, heap.maxObjects);
    const held = tryAccess(heap, entry, generationOf(handle));
    if (held === Pinned.No) throw releasedError(heap.name);
    // If this throws, the call stays unfinished, and the thread's next call removes the pin.
    const location = locate(heap, entry);
    try {
      return decode(bytesAt(heap, location, pinnedSize(heap, entry), undefined)) as T;
    } finally {
      finishAccess(heap, entry, held);
    }
  });
}

/** The loan counts as a user of the attachment, so the `detach` of a `Pool` in this thread does not end it. */
function beginLoan<T>(shared: Shared<T>): Loan<T> {
  const { buffer, handle } = toShared(shared);
  const attachment = attachTo(buffer);
  const heap = attachment.heap as Heap;
  let mapping: Mapping | undefined;
  let hasEnded = false;
  const end = (): void => {
    if (hasEnded) return;
    hasEnded = true;
    try {
      if (mapping !== undefined) endMappingUse(heap, mapping);
    } finally {
      detach(attachment);
    }
  };
  try {
    mapping = mapValue(enter(heap), handle);
    const { location, view } = mapping;
    return { value: decode(bytesAt(heap, location, view.length, view)) as T, end, [Symbol.dispose]: end };
  } catch (error) {
    end();
    throw error;
  }
}

/** If the object's pages are not adjacent, the view is of a private copy, which this thread's loans of it share. */
function mapValue(heap: Heap, handle: Handle): Mapping {
  try {
    return map(heap, handle, false);
  } catch (error) {
    throw hasCode(error, 'ERR_ZS_INVALID_HANDLE') ? releasedError(heap.name) : error;
  }
}

/** The caller keeps the object pinned. */
function bytesAt(heap: Heap, location: Location, size: number, lent: Uint8Array | undefined): EncodedBytes {
  const copy = (offset: number, length: number): Uint8Array<ArrayBuffer> => {
    const bytes = new Uint8Array(length);
    if (length > 0) copyOut(heap, location, offset, length, bytes, 0);
    return bytes;
  };
  return { length: size, copy, lent };
}
