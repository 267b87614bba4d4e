/** `map` and `unmap`. A mapping is a pin that outlasts its call, together with a view of the object's bytes. */
import { show, ZsmallocError } from '../../errors.js';
import { entryOf, generationOf, type Handle } from '../../layout/handle.js';
import type { Location } from '../../layout/words.js';
import { beginAccess, pinnedSize } from './read-write.js';
import { requestRecovery, guardCall } from '../call-guard.js';
import { copyIn, copyOut, firstPart, viewAt } from './copy.js';
import type { Heap } from '../heap.js';
import type { Mapping } from './mapping-table.js';
import { exists, invalidHandle } from '../handles/objects.js';
import { locate, unpin } from './pins.js';

/**
 * Keeps the heap alive for as long as a private copy is. The copy does not refer to the pool's buffer, yet its holder
 * may attach again to unmap it.
 */
const heapOfCopy = new WeakMap<Uint8Array, Heap>();

export function map(heap: Heap, handle: Handle, writable: boolean): Mapping {
  const entry = entryOf(handle, heap.maxObjects);
  const open = heap.mappings.find(entry);
  if (open !== undefined || heap.mappings.count === heap.settings.maxMappings)
    return mapAgain(heap, handle, writable, open);
  const pin = beginAccess(heap, entry, handle);
  const size = pinnedSize(heap, entry);
  const location = locate(heap, entry);
  const isCopy = firstPart(heap, location, size) < size;
  const view = isCopy ? privateCopy(heap, location, size) : viewAt(heap, location, 0, size);
  const generation = generationOf(handle);
  const mapping = { entry, generation, pin, location, view, isCopy, writable, depth: 1, next: undefined };
  heap.mappings.add(mapping);
  // This closes the call guard that `beginAccess` opened. The pin stays.
  heap.unfinished--;
  return mapping;
}

/** The copy is filled even in mode 'wo', because a second mapping by this thread shares the view and may read it. */
function privateCopy(heap: Heap, location: Location, size: number): Uint8Array {
  const copy = new Uint8Array(size);
  copyOut(heap, location, 0, size, copy, 0);
  heapOfCopy.set(copy, heap);
  return copy;
}

/** Maps without a new pin, which is possible only if the thread has the object mapped already. */
function mapAgain(heap: Heap, handle: Handle, writable: boolean, open: Mapping | undefined): Mapping {
  if (!exists(heap, entryOf(handle, heap.maxObjects), generationOf(handle))) throw invalidHandle(heap, handle);
  if (open === undefined) {
    throw new ZsmallocError(
      'ERR_ZS_TOO_MANY_MAPPINGS',
      `This thread has ${heap.mappings.count} objects of pool ${show(heap.name)} mapped, which is the limit. ` +
        'Unmap one, or raise maxMappings.',
    );
  }
  open.depth++;
  open.writable ||= writable;
  return open;
}

export function unmap(heap: Heap, handle: Handle): void {
  const entry = entryOf(handle, heap.maxObjects);
  const mapping = heap.mappings.find(entry);
  if (mapping === undefined || mapping.generation !== generationOf(handle)) throw notMapped(handle);
  if (mapping.depth > 1) mapping.depth--;
  else close(heap, mapping);
}

function notMapped(handle: unknown): ZsmallocError {
  return new ZsmallocError(
    'ERR_ZS_INVALID_ARGUMENT',
    `This thread has no mapping of ${show(handle)}. Pass the handle to unmap, once for each map, in the thread that mapped.`,
  );
}

export function close(heap: Heap, mapping: Mapping): void {
  // Unpinning may put a freed object in the thread cache, which an unfinished call may have left half changed. In that
  // case recovery removes the pin later.
  if (heap.unfinished === 0) return guardCall(heap, removeAndUnpin, heap, mapping, undefined);
  requestRecovery(heap);
  writeBackAndRemove(heap, mapping);
}

function removeAndUnpin(heap: Heap, mapping: Mapping): void {
  writeBackAndRemove(heap, mapping);
  heap.committed = true;
  unpin(heap, mapping.entry, mapping.pin);
}

/** Writes a private copy back and removes the mapping from the table. Its pin stays. */
export function writeBackAndRemove(heap: Heap, mapping: Mapping): void {
  // A copy whose buffer the user has transferred away is empty.
  if (mapping.isCopy && mapping.writable && mapping.view.length > 0) copyIn(heap, mapping.location, 0, mapping.view);
  heap.mappings.remove(mapping);
}
