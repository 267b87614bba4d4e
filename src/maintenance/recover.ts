/**
 * Gives back what a dead thread held: locks, pins, cached slots, entries, scopes and its thread slot. A thread whose
 * own call was cut short by an exception cleans up after itself in the same way.
 */
import { guard, markRecovered } from '../heap/call-guard.js';
import { limitSpares, resetCache } from '../heap/handles/thread-cache.js';
import type { Heap } from '../heap/heap.js';
import { writeBackAndRemove } from '../heap/access/mappings.js';
import { leaveScope } from '../heap/scopes/members.js';
import { freeUnconfirmed } from '../heap/handles/objects.js';
import { pinListOf, Pinned, freeIfUnpinned } from '../heap/access/pins.js';
import { closeScopesOf } from '../heap/scopes/lifecycle.js';
import { countVacated, vacateSlot } from '../heap/pages/zspages.js';
import { Entry, type EntryIndex, Header, Moving, type ThreadSlot, State, Thread } from '../layout/words.js';
import { Deadline } from '../platform/clock.js';
import type { SizeClass } from '../layout/size-classes.js';
import { type Ownership, Phase } from '../sync/thread-table.js';
import { locked, repairIfAbandoned } from '../sync/lock.js';
import { pause } from '../sync/thread-slots.js';

/**
 * Cleans up after every thread known to be dead, and returns how many. With `self`, it also cleans up after this
 * thread's unfinished calls. That is safe only at the start of a call, when the thread has no draft, and no pins other
 * than its mappings.
 */
export function recover(heap: Heap, self: boolean): number {
  const count = guard(heap, recoverAll, heap, self);
  if (self) markRecovered(heap);
  return count;
}

function recoverAll(heap: Heap, self: boolean): number {
  const { threads } = heap;
  const recoveries = new Map<ThreadSlot, Ownership>();
  try {
    for (let threadSlot = 1; threadSlot <= threads.top; threadSlot++) {
      const ownership = threadSlot === heap.threadSlot ? undefined : threads.probe(threadSlot);
      const resumed = ownership?.phase === Phase.Recovering && ownership.holder === heap.id;
      if (ownership === undefined || (ownership.phase !== Phase.Dead && !resumed)) continue;
      // Only one thread can replace the owner word, so only one recovers this thread slot. If that thread dies too,
      // `probe` marks the thread slot dead again.
      const recovery: Ownership = { phase: Phase.Recovering, generation: ownership.generation, holder: heap.id };
      if (threads.replace(threadSlot, ownership, recovery)) recoveries.set(threadSlot, recovery);
    }
    if (self) resetPrivateState(heap);
    repairAbandonedLocks(heap);
    if (self || recoveries.size > 0) {
      Atomics.add(heap.words, Header.Recoveries, 1);
      const threadSlots = self ? [heap.threadSlot, ...recoveries.keys()] : [...recoveries.keys()];
      reclaim(heap, threadSlots);
      if (self) freeUnconfirmed(heap);
      closeScopesOf(heap, threadSlots, true);
    }
  } catch (error) {
    // This thread may never call again, so let any other thread take over these recoveries.
    for (const [threadSlot, recovery] of recoveries) threads.markDead(threadSlot, recovery);
    throw error;
  }
  for (const [threadSlot, recovery] of recoveries)
    threads.replace(threadSlot, recovery, { ...recovery, phase: Phase.Vacant, holder: 0 });
  return recoveries.size;
}

/** As `recover`, and also waits for the recoveries that other threads have begun, whose memory is about to come back. */
export function recoverFully(heap: Heap, self: boolean): number {
  let count = recover(heap, self);
  const deadline = new Deadline(heap.lockTimeoutMs);
  for (let threadSlot = 1; threadSlot <= heap.threads.top; threadSlot++) {
    while (heap.threads.ownershipOf(threadSlot).phase === Phase.Recovering && !deadline.isPast) {
      pause(heap.threads, deadline);
      count += recover(heap, false);
    }
  }
  return count;
}

function repairAbandonedLocks(heap: Heap): void {
  repairIfAbandoned(heap, Header.PageLock);
  repairIfAbandoned(heap, Header.EntryLock);
  repairIfAbandoned(heap, Header.ScopeLock);
  for (const sizeClass of heap.geometry.classes) repairIfAbandoned(heap, heap.classRecord(sizeClass));
}

/** Drops the private state that an unfinished call may have left half changed. `reclaim` then finds what it held. */
function resetPrivateState(heap: Heap): void {
  // A mapping of depth 0 is left over from an `unmap` that failed. `reclaim` removes its pin.
  for (const mapping of heap.mappings.all()) if (mapping.depth === 0) writeBackAndRemove(heap, mapping);
  resetCache(heap);
}

/** Sweeps the handle table once, and reclaims every cached entry and pin that names one of these thread slots. */
function reclaim(heap: Heap, threadSlots: readonly ThreadSlot[]): void {
  const { words } = heap;
  const isLost = new Uint8Array(State.ThreadSlotMask + 1);
  for (const threadSlot of threadSlots) {
    isLost[threadSlot] = 1;
    clearPinList(heap, threadSlot);
  }
  // This atomic load also orders the reads below after the stores above. Otherwise a freed object could go on waiting
  // for a pin that is gone.
  const top = Atomics.load(words, Header.EntryTop);
  for (let entry = 1; entry <= top; entry++) {
    const at = heap.entryRecord(entry) + Entry.State;
    // A plain read will do: nobody else writes these thread slots into a state, or takes them out.
    const state = words[at];
    const threadSlot = state & State.ThreadSlotMask;
    const status = state & State.StatusMask;
    if (isLost[threadSlot] === 0) {
      // The dead thread may have revoked this object's handle or removed its last pin, and died before freeing it.
      if (status === State.PinnedOnly) freeIfUnpinned(heap, entry);
    } else if (status === State.Idle) {
      reclaimIdleEntry(heap, entry);
    } else if (threadSlot !== heap.threadSlot || heap.mappings.find(entry)?.pin !== Pinned.Directly) {
      Atomics.sub(words, at, threadSlot);
      freeIfUnpinned(heap, entry);
    }
  }
}

function clearPinList(heap: Heap, threadSlot: ThreadSlot): void {
  const list = pinListOf(heap, threadSlot);
  for (let index = heap.words[heap.threads.record(threadSlot) + Thread.PinCount]; index > 0; index--) {
    const isMapped = threadSlot === heap.threadSlot && heap.mappings.find(heap.words[list + index])?.pin === index;
    if (!isMapped) Atomics.store(heap.words, list + index, 0);
  }
}

/** Makes an idle entry that a dead thread had cached one of this thread's spares, and frees its slot if it has one. */
function reclaimIdleEntry(heap: Heap, entry: EntryIndex): void {
  const { words } = heap;
  const at = heap.entryRecord(entry);
  // If this thread dies in turn, its own recovery finds the entry.
  words[at + Entry.State] = (words[at + Entry.State] & State.GenerationMask) | heap.threadSlot;
  if (words[Header.ScopeTop] !== 0) leaveScope(heap, entry);
  // With no lock yet, a mover can put the slot elsewhere at any time, so the class is only a guess.
  for (let location = Atomics.load(words, at + Entry.Location); location !== 0;) {
    const guess = heap.classOfPage(heap.pageOf(location & Moving.LocationMask));
    if (guess !== undefined) locked(heap, heap.classRecord(guess), (): void => freeSlot(heap, guess, at), undefined);
    location = Atomics.load(words, at + Entry.Location);
  }
  heap.spares.push(entry);
  limitSpares(heap);
}

function freeSlot(heap: Heap, sizeClass: SizeClass, entryRecord: number): void {
  const location = heap.words[entryRecord + Entry.Location];
  if (heap.classOfPage(heap.pageOf(location & Moving.LocationMask)) !== sizeClass) return;
  heap.words[entryRecord + Entry.Location] = 0;
  countVacated(heap, sizeClass, vacateSlot(heap, sizeClass, location), 1);
}
