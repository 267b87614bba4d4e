/** Reads and writes of an object's bytes, each under a pin of its own. */
import { ZsmallocError } from '../../errors.js';
import { entryOf, generationOf, type Handle } from '../../layout/handle.js';
import { sizeOfWord } from '../../layout/size-word.js';
import { Entry, type EntryIndex, State } from '../../layout/words.js';
import { asciiTextOf, type Text } from '../../platform/text.js';
import { copyIn, copyOut, firstPart, viewAt } from './copy.js';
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
  return sizeOfWord(heap.words[heap.entryRecord(entry) + Entry.Size]);
}

export function write(heap: Heap, handle: Handle, source: Uint8Array, offset: number): void {
  const entry = entryOf(handle, heap.maxObjects);
  const held = beginAccess(heap, entry, handle);
  const size = pinnedSize(heap, entry);
  const fits = offset + source.length <= size;
  if (fits && source.length > 0) {
    const location = locate(heap, entry);
    copyIn(heap, location, offset, mayOverlap(heap, entry, source) ? new Uint8Array(source) : source);
  }
  finishAccess(heap, entry, held);
  if (!fits) throw outOfRange(`${source.length} bytes at offset ${offset} end`, size);
}

/**
 * Whether `bytes` may be a view of this pinned object, in which case a copy between the two has to go through private
 * memory. Such a view comes from a mapping, which is a second pin, and two pins make the status other than `Live`.
 */
function mayOverlap(heap: Heap, entry: EntryIndex, bytes: Uint8Array): boolean {
  const status = heap.words[heap.entryRecord(entry) + Entry.State] & State.StatusMask;
  // One memory can have several buffer objects, so any buffer of the pool's length is taken to be the pool's.
  return status !== State.Live && bytes.buffer.byteLength === heap.buffer.byteLength;
}

export function readInto(heap: Heap, handle: Handle, target: Uint8Array, offset: number): number {
  const entry = entryOf(handle, heap.maxObjects);
  const held = beginAccess(heap, entry, handle);
  const size = pinnedSize(heap, entry);
  const length = Math.min(size - offset, target.length);
  if (length > 0) {
    const location = locate(heap, entry);
    const into = mayOverlap(heap, entry, target) ? new Uint8Array(length) : target;
    copyOut(heap, location, offset, length, into, 0);
    if (into !== target) target.set(into);
  }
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

/** The sizes of text that is decoded in place. A longer string may be more than the engine allows, and would throw while pinned. */
const enum InPlace {
  From = 0x4000,
  UpTo = 0x10000000,
}

export function readString(heap: Heap, handle: Handle, text: Text): string {
  const entry = entryOf(handle, heap.maxObjects);
  const held = beginAccess(heap, entry, handle);
  const size = pinnedSize(heap, entry);
  const location = locate(heap, entry);
  const isInPlace = size >= InPlace.From && size <= InPlace.UpTo && firstPart(heap, location, size) === size;
  const ascii = isInPlace ? asciiTextOf(viewAt(heap, location, 0, size)) : undefined;
  if (ascii !== undefined) {
    finishAccess(heap, entry, held);
    return ascii;
  }
  const scratch = text.scratchFor(size);
  copyOut(heap, location, 0, size, scratch, 0);
  finishAccess(heap, entry, held);
  return text.decode(scratch, size);
}

function outOfRange(range: string, size: number): ZsmallocError {
  return new ZsmallocError(
    'ERR_ZS_INVALID_ARGUMENT',
    `${range} outside an object of ${size} bytes. Stay within sizeOf(handle), or allocate a larger object.`,
  );
}
