/** Reads and writes of an object's bytes, each under a pin of its own. */
import { ZsmallocError } from '../../errors.js';
import { entryOf, generationOf, type Handle } from '../../layout/handle.js';
import { Entry, type EntryIndex, Size } from '../../layout/words.js';
import type { Text } from '../../platform/text.js';
import { copyIn, copyOut } from './copy.js';
import type { Heap } from '../heap.js';
import type { Pin } from './mapping-table.js';
import { invalidHandle } from '../handles/objects.js';
import { locate, pin, Pinned, unpin } from './pins.js';

/** Pins a user's object or throws. The call counts as unfinished until `finishAccess`. */
export function beginAccess(heap: Heap, entry: EntryIndex, handle: Handle): Pin {
  heap.unfinished++;
  const held = pin(heap, entry, generationOf(handle));
  return held !== Pinned.No ? held : refuse(heap, handle);
}

/** As `beginAccess`, but returns `Pinned.No` where that throws. */
export function tryAccess(heap: Heap, entry: EntryIndex, generation: number): Pin {
  heap.unfinished++;
  const held = pin(heap, entry, generation);
  if (held === Pinned.No) heap.unfinished--;
  return held;
}

function refuse(heap: Heap, handle: Handle): never {
  heap.unfinished--;
  throw invalidHandle(heap, handle);
}

export function finishAccess(heap: Heap, entry: EntryIndex, held: Pin): void {
  try {
    unpin(heap, entry, held);
    heap.unfinished--;
  } catch {
    // The call has done its work, so it must not fail. The next call finishes, or reports why it cannot.
  }
}

export function pinnedSize(heap: Heap, entry: EntryIndex): number {
  return heap.words[heap.entryRecord(entry) + Entry.Size] & Size.Mask;
}

export function write(heap: Heap, handle: Handle, source: Uint8Array, offset: number): void {
  const entry = entryOf(handle, heap.maxObjects);
  const held = beginAccess(heap, entry, handle);
  const size = pinnedSize(heap, entry);
  const fits = offset + source.length <= size;
  if (fits && source.length > 0)
    copyIn(heap, locate(heap, entry), offset, mayOverlap(heap, source) ? new Uint8Array(source) : source);
  finishAccess(heap, entry, held);
  if (!fits) throw outOfRange(`${source.length} bytes at offset ${offset} end`, size);
}

/** Whether `bytes` may be a view of the pool. A long copy goes part by part, so it could overwrite its own source. */
function mayOverlap(heap: Heap, bytes: Uint8Array): boolean {
  return bytes.length > heap.pageSize && bytes.buffer.byteLength === heap.buffer.byteLength;
}

export function readInto(heap: Heap, handle: Handle, target: Uint8Array, offset: number): number {
  const entry = entryOf(handle, heap.maxObjects);
  const held = beginAccess(heap, entry, handle);
  const size = pinnedSize(heap, entry);
  const length = Math.min(size - offset, target.length);
  const into = length > 0 && mayOverlap(heap, target) ? new Uint8Array(length) : target;
  if (length > 0) copyOut(heap, locate(heap, entry), offset, length, into, 0);
  if (into !== target) target.set(into);
  finishAccess(heap, entry, held);
  if (length < 0) throw outOfRange(`Offset ${offset} lies`, size);
  return length;
}

export function read(heap: Heap, handle: Handle): Uint8Array<ArrayBuffer> {
  const entry = entryOf(handle, heap.maxObjects);
  const held = beginAccess(heap, entry, handle);
  const copy = new Uint8Array(pinnedSize(heap, entry));
  copyOut(heap, locate(heap, entry), 0, copy.length, copy, 0);
  finishAccess(heap, entry, held);
  return copy;
}

export function readString(heap: Heap, handle: Handle, text: Text): string {
  const entry = entryOf(handle, heap.maxObjects);
  const held = beginAccess(heap, entry, handle);
  const size = pinnedSize(heap, entry);
  const scratch = text.scratchFor(size);
  copyOut(heap, locate(heap, entry), 0, size, scratch, 0);
  finishAccess(heap, entry, held);
  return text.decode(scratch, size);
}

function outOfRange(range: string, size: number): ZsmallocError {
  return new ZsmallocError(
    'ERR_ZS_INVALID_ARGUMENT',
    `${range} outside an object of ${size} bytes. Stay within sizeOf(handle), or allocate a larger object.`,
  );
}
