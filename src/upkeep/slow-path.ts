/** Allocating and freeing when the fast path declines, from the cheapest means to the dearest. */
import { toObjectSize } from '../arguments.js';
import { show, ZsmallocError } from '../errors.js';
import { entryOf, generationOf, type Handle } from '../handle.js';
import { copyIn, zero } from '../heap/copy.js';
import type { Heap } from '../heap/heap.js';
import { allocate, draft, invalidHandle, publish, release } from '../heap/objects.js';
import { pageCount } from '../heap/pages.js';
import { locate } from '../heap/pins.js';
import { drain, refill } from '../heap/thread-cache.js';
import { Header } from '../layout.js';
import type { SizeClass } from '../size-classes.js';
import { enter } from './calls.js';
import { compact } from './compact.js';
import { recoverFully } from './recover.js';

export function tryAllocateSlowly(heap: Heap, given: number): Handle | undefined {
  const size = toObjectSize(given, enter(heap).pageSize);
  const sizeClass = heap.classOfSize(size);
  return heap.ready[sizeClass.index] !== 0 || supply(heap, sizeClass)
    ? allocate(heap, sizeClass.index, size)
    : undefined;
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
  heap.unfinished++;
  const entry = draft(heap, classIndex, size);
  if (source === undefined) zero(heap, locate(heap, entry), size);
  else copyIn(heap, locate(heap, entry), 0, source);
  const handle = publish(heap, entry);
  heap.unfinished--;
  return handle;
}

export function releaseSlowly(heap: Heap, handle: Handle): void {
  if (!release(enter(heap), entryOf(handle, heap.maxObjects), generationOf(handle))) throw invalidHandle(heap, handle);
}

/** Gets a ready entry for a class that has none. Returns false if the pool is out of memory. */
export function supply(heap: Heap, sizeClass: SizeClass): boolean {
  heap.unfinished++;
  const supplied = refill(heap, sizeClass) || refillSlowly(heap, sizeClass);
  heap.unfinished--;
  return supplied;
}

function refillSlowly(heap: Heap, sizeClass: SizeClass): boolean {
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
