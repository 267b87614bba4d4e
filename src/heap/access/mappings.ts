/** A thread's mappings: pins that outlast a call, each with its view, in a small hash table by entry. */
import { show, ZsmallocError } from '../../errors.js';
import { entryOf, generationOf, type Handle } from '../../layout/handle.js';
import type { EntryIndex, Location } from '../../layout/words.js';
import { beginAccess, pinnedSize } from './read-write.js';
import { transaction } from '../call-guard.js';
import { copyIn, copyOut, firstPart, viewAt } from './copy.js';
import { type Heap, Limit, type Mapping } from '../heap.js';
import { exists, invalidHandle } from '../handles/objects.js';
import { locate, unpin } from './pins.js';

/** A private copy does not refer to the buffer, yet its holder may attach again to unmap it. */
const heapOfCopy = new WeakMap<Uint8Array, Heap>();

export function mappingOf(heap: Heap, entry: EntryIndex): Mapping | undefined {
  let mapping = heap.mappings[entry & (Limit.MappingBuckets - 1)];
  while (mapping !== undefined && mapping.entry !== entry) mapping = mapping.next;
  return mapping;
}

export function allMappings(heap: Heap): Mapping[] {
  const all: Mapping[] = [];
  for (let mapping of heap.mappings) for (; mapping !== undefined; mapping = mapping.next) all.push(mapping);
  return all;
}

export function map(heap: Heap, handle: Handle, writable: boolean): Mapping {
  const entry = entryOf(handle, heap.maxObjects);
  const open = mappingOf(heap, entry);
  if (open !== undefined || heap.mappingCount === heap.settings.maxMappings)
    return mapAgain(heap, handle, writable, open);
  const pin = beginAccess(heap, entry, handle);
  const size = pinnedSize(heap, entry);
  const location = locate(heap, entry);
  const isCopy = firstPart(heap, location, size) < size;
  const view = isCopy ? privateCopy(heap, location, size) : viewAt(heap, location, 0, size);
  const bucket = entry & (Limit.MappingBuckets - 1);
  const generation = generationOf(handle);
  const mapping = { entry, generation, pin, location, view, isCopy, writable, depth: 1, next: heap.mappings[bucket] };
  heap.mappings[bucket] = mapping;
  heap.mappingCount++;
  // Closes the call guard of `beginAccess`, and keeps the pin.
  heap.unfinished--;
  return mapping;
}

/** Filled even for 'wo': a second mapping of this thread shares the view, and may read it. */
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
      `This thread has ${heap.mappingCount} objects of pool ${show(heap.name)} mapped, which is the limit. ` +
        'Unmap one, or raise maxMappings.',
    );
  }
  open.depth++;
  open.writable ||= writable;
  return open;
}

export function unmap(heap: Heap, handle: Handle): void {
  const entry = entryOf(handle, heap.maxObjects);
  const mapping = mappingOf(heap, entry);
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
  // After an unfinished call the cache cannot be trusted with a freed object. Recovery removes the pin.
  if (heap.unfinished !== 0) retire(heap, mapping);
  else transaction(heap, retireAndUnpin, heap, mapping, undefined);
}

function retireAndUnpin(heap: Heap, mapping: Mapping): void {
  retire(heap, mapping);
  heap.committed = true;
  unpin(heap, mapping.entry, mapping.pin);
}

/** Writes a private copy back and forgets the mapping, but leaves its pin. */
export function retire(heap: Heap, mapping: Mapping): void {
  // A copy whose buffer the user has transferred away is empty.
  if (mapping.isCopy && mapping.writable && mapping.view.length > 0) copyIn(heap, mapping.location, 0, mapping.view);
  const bucket = mapping.entry & (Limit.MappingBuckets - 1);
  let before = heap.mappings[bucket] as Mapping;
  if (before === mapping) {
    heap.mappings[bucket] = mapping.next;
  } else {
    while (before.next !== mapping) before = before.next as Mapping;
    before.next = mapping.next;
  }
  mapping.depth = 0;
  heap.mappingCount--;
}
