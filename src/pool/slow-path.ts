/** Allocating and freeing when the fast path declines, from the cheapest means to the dearest. */
import { toObjectSize } from '../arguments.js';
import { show, ZsmallocError } from '../errors.js';
import type { Handle } from '../layout/handle.js';
import { bracket, transaction } from '../heap/bracket.js';
import { copyIn, zero } from '../heap/copy.js';
import type { Heap } from '../heap/heap.js';
import { allocate, draft, invalidHandle, publish, release } from '../heap/objects.js';
import { pageCount } from '../heap/pages.js';
import { locate } from '../heap/pins.js';
import { drain, refill } from '../heap/thread-cache.js';
import { Header } from '../layout/words.js';
import type { SizeClass } from '../layout/size-classes.js';
import { enter } from './calls.js';
import { compact } from '../upkeep/compact.js';
import { recoverFully } from '../upkeep/recover.js';

export function tryAllocateSlowly(heap: Heap, given: number): Handle | undefined {
  const size = toObjectSize(given, enter(heap).pageSize);
  const sizeClass = heap.classOfSize(size);
  return heap.ready[sizeClass.index] !== 0 || supply(heap, sizeClass) ? bracket(heap, allocate, heap, size) : undefined;
}

export function allocateSlowly(heap: Heap, size: number): Handle {
  const handle = tryAllocateSlowly(heap, size);
  if (handle === undefined) throw outOfMemory(heap, size);
  return handle;
}

/** An object of `source`'s bytes, or of zeros. It has no handle until they are in place, so a failure leaves none. */
export function allocateFilled(heap: Heap, size: number, source: Uint8Array | undefined): Handle {
  const classIndex = heap.indexBySize[(size + 15) >> 4];
  if (heap.ready[classIndex] === 0 && !supply(heap, heap.classOfSize(size))) throw outOfMemory(heap, size);
  return bracket(heap, fill, heap, source ?? size);
}

function fill(heap: Heap, content: Uint8Array | number): Handle {
  const size = typeof content === 'number' ? content : content.length;
  const entry = draft(heap, heap.indexBySize[(size + 15) >> 4], size);
  if (typeof content === 'number') zero(heap, locate(heap, entry), size);
  else copyIn(heap, locate(heap, entry), 0, content);
  return publish(heap, entry);
}

export function releaseSlowly(heap: Heap, handle: Handle): void {
  if (!transaction(enter(heap), release, heap, handle, true)) throw invalidHandle(heap, handle);
}

/** Gets a ready entry for a class that has none. Returns false if the pool is out of memory. */
export function supply(heap: Heap, sizeClass: SizeClass): boolean {
  return bracket(heap, refillByAnyMeans, heap, sizeClass);
}

function refillByAnyMeans(heap: Heap, sizeClass: SizeClass): boolean {
  if (refill(heap, sizeClass)) return true;
  recoverFully(heap, false);
  drain(heap);
  if (refill(heap, sizeClass)) return true;
  // Compaction frees no handles.
  if (heap.spareCount === 0) return false;
  // Other threads may take the pages first, and then it is worth going on while there are more to free.
  for (let freed = 1; freed > 0;) {
    freed = compact(heap);
    if (refill(heap, sizeClass)) return true;
  }
  return false;
}

function outOfMemory(heap: Heap, size: number): ZsmallocError {
  const { words, maxObjects } = heap;
  const lack =
    heap.spareCount === 0 && words[Header.EntriesTaken] === maxObjects
      ? `all ${maxObjects} handles are taken. Free objects, or raise maxObjects.`
      : `${words[Header.PagesUsed]} of ${pageCount(heap)} pages are in use after compaction, and a zspage for this ` +
        `size needs ${heap.classOfSize(size).pagesPerZspage}. Free objects, or raise capacity.`;
  return new ZsmallocError('ERR_ZS_OUT_OF_MEMORY', `Pool ${show(heap.name)} has no room for ${size} bytes: ${lack}`);
}
