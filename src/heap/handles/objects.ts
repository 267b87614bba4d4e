/** Creates and frees objects in the general case. Each change of an object's state is one store to its entry. */
import { show, ZsmallocError } from '../../errors.js';
import { entryOf, generationOf, type Handle, handleOf, isLive } from '../../layout/handle.js';
import { sizeOfWord } from '../../layout/size-word.js';
import { Entry, type EntryIndex, State } from '../../layout/words.js';
import { loadOnce, storeRelease } from '../../platform/order.js';
import { LongText } from '../../platform/text.js';
import { copyIn, encodeIn, zero } from '../access/copy.js';
import type { Heap } from '../heap.js';
import { idleAfter, locateNew, pin, Pinned, freeIfUnpinned, unpin } from '../access/pins.js';
import { cacheEntry, popReady } from './thread-cache.js';

export function invalidHandle(heap: Heap, handle: unknown): ZsmallocError {
  if (typeof handle !== 'number') {
    return new ZsmallocError(
      'ERR_ZS_INVALID_ARGUMENT',
      `A handle is the number that malloc, calloc or put returned, but this is ${show(handle)}.`,
    );
  }
  return new ZsmallocError(
    'ERR_ZS_INVALID_HANDLE',
    `${handle} is not a live handle of pool ${show(heap.name)}: it was freed, made up, or is from another pool. ` +
      'has(handle) tells without throwing.',
  );
}

/** Makes an object from the entry that `reserveSlot` has cached for this size word. It needs no atomic operation. */
export function allocate(heap: Heap, word: number): Handle {
  const { words } = heap;
  const entry = popReady(heap, heap.classIndexOf(word));
  const at = heap.entryRecord(entry);
  const generation = words[at + Entry.State] & State.GenerationMask;
  const handle = handleOf(entry, generation);
  words[at + Entry.Size] = word;
  // The commit. No other thread writes an idle entry's state, and whatever carries the handle to
  // another thread carries these two stores with it.
  words[at + Entry.State] = generation | State.Live;
  return handle;
}

/**
 * Checks, after `allocate` and with no lock held, that the new object still has its slot. If the slot was stolen and
 * there is no other, it frees the object and returns 0.
 */
export function confirm(heap: Heap, handle: Handle): Handle | 0 {
  if (heap.words[heap.entries + (handle | 0) * Entry.Words + Entry.Location] > 0) return handle;
  heap.unconfirmed = handle;
  return replaceStolenSlot(heap, handle);
}

/**
 * Finds a new object another slot, or frees it and returns 0. The caller has set `heap.unconfirmed`, so that recovery
 * frees the object if this throws.
 */
export function replaceStolenSlot(heap: Heap, handle: Handle): Handle | 0 {
  const entry = handle | 0;
  const held = pin(heap, entry, generationOf(handle));
  // The pin fails if the object's scope has closed already.
  const hasNoSlot = held !== Pinned.No && locateNew(heap, entry) === 0;
  if (held !== Pinned.No) unpin(heap, entry, held);
  if (hasNoSlot) freeUnconfirmed(heap);
  heap.unconfirmed = 0;
  return hasNoSlot ? 0 : handle;
}

export function freeUnconfirmed(heap: Heap): void {
  if (heap.unconfirmed !== 0) freeObject(heap, heap.unconfirmed | 0, generationOf(heap.unconfirmed), false);
  heap.unconfirmed = 0;
}

/** What a new object is to hold: these bytes, the UTF-8 of this text, or so many zeros. */
export type Content = Uint8Array | LongText | number;

/**
 * Makes a draft from the entry that `reserveSlot` has cached. A draft is a filled object that has no handle yet, and
 * that this thread pins until `publish`. If the thread dies or throws first, recovery removes the pin, which frees the
 * draft. Returns 0 if the slot was stolen meanwhile.
 */
export function draft(heap: Heap, word: number, content: Content): EntryIndex {
  const entry = popReady(heap, heap.classIndexOf(word));
  const at = heap.entryRecord(entry);
  heap.words[at + Entry.Size] = word;
  // This store is the pin, so it is atomic: either a mover sees it, or the load below sees the mover's flag.
  Atomics.store(heap.words, at + Entry.State, heap.words[at + Entry.State] | State.PinnedOnly);
  const location = locateNew(heap, entry);
  if (location === 0) {
    unpin(heap, entry, Pinned.Directly);
    return 0;
  }
  if (typeof content === 'number') zero(heap, location, content);
  else if (content instanceof LongText) encodeIn(heap, location, content);
  else if (content.length > 0) copyIn(heap, location, 0, content);
  return entry;
}

export function publish(heap: Heap, entry: EntryIndex): Handle {
  const at = heap.entryRecord(entry) + Entry.State;
  const generation = heap.words[at] & State.GenerationMask;
  const handle = handleOf(entry, generation);
  // The commit. It also removes the pin, and publishes the bytes to the next mover.
  storeRelease(heap.words, at, generation | State.Live);
  return handle;
}

/** Frees a user's object, inside `guardCall`. Returns false, having changed nothing, if the handle is not live. */
export function freeHandle(heap: Heap, handle: Handle): boolean {
  return freeObject(heap, entryOf(handle, heap.maxObjects), generationOf(handle), true);
}

/** Frees an object, unless there is none of this generation. With `isCommit`, doing so commits the call. */
export function freeObject(heap: Heap, entry: EntryIndex, generation: number, isCommit: boolean): boolean {
  const live = generation | State.Live;
  const at = heap.entryRecord(entry) + Entry.State;
  // One of two racing frees wins. If the thread dies after this, the state names its thread slot.
  const found = Atomics.compareExchange(heap.words, at, live, idleAfter(heap, live));
  if (found !== live && !revokeHandle(heap, at, generation, found)) return false;
  if (isCommit) heap.committed = true;
  if (found === live) cacheEntry(heap, entry);
  else freeIfUnpinned(heap, entry);
  return true;
}

/** Invalidates the handle of an object that may be pinned. The object then lasts until its last pin is gone. */
export function revokeHandle(heap: Heap, at: number, generation: number, found: number): boolean {
  for (let state = found; isLive(state, generation);) {
    const seen = Atomics.compareExchange(heap.words, at, state, state | State.PinnedOnly);
    if (seen === state) return true;
    state = seen;
  }
  return false;
}

export function exists(heap: Heap, entry: EntryIndex, generation: number): boolean {
  return isLive(loadOnce(heap.words, heap.entryRecord(entry) + Entry.State), generation);
}

/** The size of a live object, or -1 if there is none of this generation. */
export function sizeIfLive(heap: Heap, entry: EntryIndex, generation: number): number {
  if (!exists(heap, entry, generation)) return -1;
  const size = Atomics.load(heap.words, heap.entryRecord(entry) + Entry.Size);
  // The size word changes only once the object has ended.
  return size >= 0 && exists(heap, entry, generation) ? sizeOfWord(size) : -1;
}
