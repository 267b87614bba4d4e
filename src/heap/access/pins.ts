/**
 * Pins, which hold an object in its slot while a thread touches its bytes.
 *
 * The first pinner writes its thread slot into the state word. Any other writes the entry into its own pin
 * list and makes the status `Listed`. So every pin names its thread, nothing is counted, and a dead
 * thread's pins can be removed exactly.
 *
 * A pinner records its pin and then reads the location. A mover flags the location and then looks
 * for pins. All four steps are atomic, so at least one of the two sees the other.
 */
import { show, ZsmallocError } from '../../errors.js';
import { isLive } from '../../layout/handle.js';
import { Entry, type EntryIndex, type Location, type ThreadSlot, State, Thread } from '../../layout/words.js';
import { loadOnce } from '../../platform/order.js';
import { locked } from '../../sync/lock.js';
import type { Heap } from '../heap.js';
import type { Pin } from './mapping-table.js';
import { cacheEntry, trimThreadCache } from '../handles/thread-cache.js';
import { takeSlot, zspageWithSpace } from '../pages/zspages.js';

export const enum Pinned {
  No = 0,
  Directly = -1,
}

/** Pins the object, unless the entry holds no live object of this generation. */
export function pin(heap: Heap, entry: EntryIndex, generation: number): Pin {
  const live = generation | State.Live;
  const found = Atomics.compareExchange(
    heap.words,
    heap.entryRecord(entry) + Entry.State,
    live,
    live | heap.threadSlot,
  );
  return found === live ? Pinned.Directly : pinShared(heap, entry, generation, found);
}

function pinShared(heap: Heap, entry: EntryIndex, generation: number, found: number): Pin {
  const { words } = heap;
  const at = heap.entryRecord(entry) + Entry.State;
  if (!isLive(found, generation)) return Pinned.No;
  if (
    (found & State.ThreadSlotMask) === 0 &&
    Atomics.compareExchange(words, at, found, found | heap.threadSlot) === found
  ) {
    return Pinned.Directly;
  }
  const index = addToPinList(heap, entry);
  // Any thread that changes the state after this load or exchange sees `Listed`, and so searches the pin lists.
  for (let state = Atomics.load(words, at); isLive(state, generation); state = Atomics.load(words, at)) {
    const listed = (state & ~State.StatusMask) | State.Listed;
    if (state === listed || Atomics.compareExchange(words, at, state, listed) === state) return index;
  }
  unpin(heap, entry, index);
  return Pinned.No;
}

export function unpin(heap: Heap, entry: EntryIndex, held: Pin): void {
  const at = heap.entryRecord(entry) + Entry.State;
  // Both branches make an atomic store, which publishes this thread's writes to the next mover or user of the slot.
  const state =
    held === Pinned.Directly ? Atomics.sub(heap.words, at, heap.threadSlot) : removeFromPinList(heap, held, at);
  if ((state & State.StatusMask) === State.PinnedOnly) freeIfUnpinned(heap, entry);
}

/** Where a pinned object lies. It stays there until it is unpinned. */
export function locate(heap: Heap, entry: EntryIndex): Location {
  const location = loadOnce(heap.words, heap.entryRecord(entry) + Entry.Location);
  return location > 0 ? location : locateUnderLock(heap, entry) || throwNoSlot(heap);
}

/**
 * As `locate`, for a new object. If another thread has just taken its slot, this allocates another, and returns 0 if
 * there is none.
 */
export function locateNew(heap: Heap, entry: EntryIndex): Location {
  const location = loadOnce(heap.words, heap.entryRecord(entry) + Entry.Location);
  return location > 0 ? location : locateUnderLock(heap, entry);
}

/**
 * Waits for a move by taking the class's lock. A mover flags a location only while it holds that lock, and if the mover
 * dies, the lock's repair clears the flag.
 */
function locateUnderLock(heap: Heap, entry: EntryIndex): Location {
  const sizeClass = heap.classOfWord(heap.words[heap.entryRecord(entry) + Entry.Size]);
  return locked(heap, heap.classRecord(sizeClass), settledLocation, entry);
}

/**
 * Reads the location under the class's lock. If the slot was stolen while the object was being made, the object has no
 * bytes yet, so it simply gets a new slot.
 */
function settledLocation(heap: Heap, entry: EntryIndex): Location {
  const at = heap.entryRecord(entry);
  if (heap.words[at + Entry.Location] !== 0) return heap.words[at + Entry.Location];
  const sizeClass = heap.classOfWord(heap.words[at + Entry.Size]);
  const zspage = zspageWithSpace(heap, sizeClass, sizeClass.pagesPerZspage);
  const location = zspage && takeSlot(heap, sizeClass, zspage);
  return Atomics.store(heap.words, at + Entry.Location, location);
}

function throwNoSlot(heap: Heap): never {
  throw new ZsmallocError(
    'ERR_ZS_OUT_OF_MEMORY',
    `Pool ${show(heap.name)} ran out of memory as this object was made. Free objects, and try again.`,
  );
}

export function isPinned(heap: Heap, entry: EntryIndex, state: number): boolean {
  const status = state & State.StatusMask;
  if (status === State.Idle) return false;
  return (state & State.ThreadSlotMask) !== 0 || (status !== State.Live && isListed(heap, entry));
}

/**
 * Frees an object that has no handle, if its last pin is gone. Every thread calls this after it revokes a handle or
 * unpins such an object, so the last of them succeeds. If that thread dies first, its recovery does it.
 */
export function freeIfUnpinned(heap: Heap, entry: EntryIndex): void {
  const at = heap.entryRecord(entry) + Entry.State;
  const state = Atomics.load(heap.words, at);
  if ((state & State.StatusMask) !== State.PinnedOnly || isPinned(heap, entry, state)) return;
  if (Atomics.compareExchange(heap.words, at, state, idleAfter(heap, state)) !== state) return;
  cacheEntry(heap, entry);
  trimThreadCache(heap);
}

/** The state of an entry once this thread has freed its object: idle, in the next generation, and cached here. */
export function idleAfter(heap: Heap, state: number): number {
  return ((state & State.GenerationMask) + State.GenerationStep) | heap.threadSlot;
}

/** The index of the word before a thread's pin list, since positions in the list count from 1. */
export function pinListOf(heap: Heap, threadSlot: ThreadSlot): number {
  return heap.layout.pinLists + threadSlot * heap.layout.pinListWords - 1;
}

function addToPinList(heap: Heap, entry: EntryIndex): Pin {
  const { words } = heap;
  const list = pinListOf(heap, heap.threadSlot);
  const countAt = heap.threads.record(heap.threadSlot) + Thread.PinCount;
  let index = 1;
  while (words[list + index] !== 0) index++;
  if (index > words[countAt]) Atomics.store(words, countAt, index);
  Atomics.store(words, list + index, entry);
  return index;
}

/** Removes a pin from this thread's list, and returns the entry's state after that. */
function removeFromPinList(heap: Heap, index: Pin, stateAt: number): number {
  const { words } = heap;
  const list = pinListOf(heap, heap.threadSlot);
  const countAt = heap.threads.record(heap.threadSlot) + Thread.PinCount;
  Atomics.store(words, list + index, 0);
  // The count never falls below 1. Most pins use the first position, and so need no store to the count.
  let count = words[countAt];
  while (count > 1 && words[list + count] === 0) count--;
  if (count !== words[countAt]) Atomics.store(words, countAt, count);
  return Atomics.load(words, stateAt);
}

function isListed(heap: Heap, entry: EntryIndex): boolean {
  const { words, threads } = heap;
  for (let threadSlot = threads.top; threadSlot > 0; threadSlot--) {
    const list = pinListOf(heap, threadSlot);
    for (let index = Atomics.load(words, threads.record(threadSlot) + Thread.PinCount); index > 0; index--) {
      if (Atomics.load(words, list + index) === entry) return true;
    }
  }
  return false;
}
