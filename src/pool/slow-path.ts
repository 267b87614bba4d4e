/**
 * Allocates and frees when the fast path cannot. It tries the ways to find memory from the cheapest to the most costly.
 */
import { type Bytes, objectTooLarge, toBytes, toObjectSize } from '../arguments.js';
import { show, ZsmallocError } from '../errors.js';
import { guard, guardCall } from '../heap/call-guard.js';
import type { Heap } from '../heap/heap.js';
import { allocate, confirm, type Content, draft, invalidHandle, publish, freeHandle } from '../heap/handles/objects.js';
import { pageCount } from '../heap/pages/page-allocator.js';
import { drain, hasReadySlot, pagesFor, reserveSlot } from '../heap/handles/thread-cache.js';
import type { Handle } from '../layout/handle.js';
import { wholeWord } from '../layout/size-word.js';
import { Header } from '../layout/words.js';
import { LongText, sharedText } from '../platform/text.js';
import { compact } from '../maintenance/compact.js';
import { recoverFully } from '../maintenance/recover.js';
import { compactAhead } from '../maintenance/slices.js';
import { stealSlots } from '../maintenance/steal.js';
import { enter } from './housekeeping.js';

/** Checks what `put` was given. The bytes of a short string are valid until the next use of `sharedText`. */
export function toContent(heap: Heap, given: Bytes | string): Content {
  const limit = heap.settings.maxObjectSize;
  if (typeof given === 'string' && given.length > limit) throw objectTooLarge(given.length, limit);
  const bytes =
    typeof given === 'string'
      ? (LongText.of(given) ?? sharedText().encode(given))
      : toBytes('Content that is not a string (see JSON.stringify)', given);
  if (bytes.length > limit) throw objectTooLarge(bytes.length, limit);
  return bytes;
}

export function tryAllocateSlowly(heap: Heap, given: number): Handle | undefined {
  const size = toObjectSize(given, enter(heap).settings.maxObjectSize);
  for (let sizeWord = reserveOrReclaim(heap, size); sizeWord >= 0; sizeWord = reserveOrReclaim(heap, size)) {
    const handle = guard(heap, allocateAndConfirm, heap, sizeWord);
    if (handle !== 0) return handle;
  }
  return undefined;
}

function allocateAndConfirm(heap: Heap, sizeWord: number): Handle | 0 {
  return confirm(heap, allocate(heap, sizeWord));
}

export function allocateSlowly(heap: Heap, size: number): Handle {
  const handle = tryAllocateSlowly(heap, size);
  if (handle === undefined) throw outOfMemory(heap, size);
  return handle;
}

export function putSlowly(heap: Heap, given: Bytes | string): Handle {
  return allocateFilled(enter(heap), toContent(heap, given));
}

/**
 * Allocates an object and fills it. The object gets its handle only once it is filled, so a failure leaves nothing
 * behind.
 */
export function allocateFilled(heap: Heap, content: Content): Handle {
  return (
    guard(heap, fillAndPublish, heap, { sizeWord: reserveOrThrow(heap, content), content }) ||
    allocateFilled(heap, content)
  );
}

function fillAndPublish(heap: Heap, { sizeWord, content }: { sizeWord: number; content: Content }): Handle | 0 {
  const entry = draft(heap, sizeWord, content);
  return entry === 0 ? 0 : publish(heap, entry);
}

export function freeOrThrow(heap: Heap, handle: Handle): void {
  if (!guardCall(enter(heap), freeHandle, heap, handle, true)) throw invalidHandle(heap, handle);
}

/** As `reserveOrReclaim`, but throws. */
export function reserveOrThrow(heap: Heap, content: Content): number {
  const size = typeof content === 'number' ? content : content.length;
  const sizeWord = reserveOrReclaim(heap, size);
  if (sizeWord < 0) throw outOfMemory(heap, size);
  return sizeWord;
}

/**
 * As `reserveSlot`, but in a full pool it also recovers dead threads' memory, compacts, and takes other threads' cached
 * slots.
 */
export function reserveOrReclaim(heap: Heap, size: number): number {
  if (hasReadySlot(heap, size)) return size;
  return size > heap.settings.capacity ? -1 : guard(heap, compactAheadAndReserve, heap, size);
}

function compactAheadAndReserve(heap: Heap, size: number): number {
  compactAhead(heap);
  const sizeWord = reserveSlot(heap, size);
  return sizeWord >= 0 ? sizeWord : reserveInFullPool(heap, size);
}

function reserveInFullPool(heap: Heap, size: number): number {
  drain(heap);
  let sizeWord = reserveSlot(heap, size);
  if (sizeWord >= 0) return sizeWord;
  recoverFully(heap, false);
  drain(heap);
  sizeWord = reserveSlot(heap, size);
  // Neither compaction nor stealing frees handles.
  if (sizeWord >= 0 || heap.spares.count === 0) return sizeWord;
  sizeWord = compactAndReserve(heap, size);
  if (sizeWord >= 0 || !stealSlots(heap)) return sizeWord;
  sizeWord = reserveSlot(heap, size);
  return sizeWord >= 0 ? sizeWord : compactAndReserve(heap, size);
}

/**
 * Compacts and tries to reserve. It repeats that, because other threads may take the freed pages first. The passes are
 * limited, because other threads' frees could give it something to compact for ever.
 */
function compactAndReserve(heap: Heap, size: number): number {
  const passes = size > heap.pageSize ? 2 : 8;
  for (let pass = 1; ; pass++) {
    const freed = compact(heap);
    const sizeWord = reserveSlot(heap, size);
    if (sizeWord >= 0 || freed === 0 || pass === passes) return sizeWord;
  }
}

export function outOfMemory(heap: Heap, size: number): ZsmallocError {
  return new ZsmallocError(
    'ERR_ZS_OUT_OF_MEMORY',
    `Pool ${show(heap.name)} has no room for ${size} bytes: ${describeShortage(heap, size)}`,
  );
}

function describeShortage(heap: Heap, size: number): string {
  const { words, maxObjects, settings } = heap;
  if (size > settings.capacity) return `it holds ${settings.capacity} in all. Raise capacity.`;
  if (heap.spares.count === 0 && words[Header.EntriesTaken] === maxObjects)
    return `all ${maxObjects} handles are taken. Free objects, or raise maxObjects.`;
  return (
    `${words[Header.PagesUsed]} of ${pageCount(heap)} pages are in use after compaction, and this size needs ` +
    `${pagesFor(heap, size > heap.pageSize ? wholeWord(size) : size)} more. Free objects, or raise capacity.`
  );
}
