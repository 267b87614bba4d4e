/**
 * Gives back what a dead thread held: locks, pins, cached slots, entries, scopes and its seat. A thread whose
 * own call was cut short by an exception cleans up after itself in the same way.
 */
import { bracket } from '../heap/bracket.js';
import { limitSpares } from '../heap/thread-cache.js';
import type { Heap } from '../heap/heap.js';
import { allMappings, mappingOf, retire } from '../heap/mappings.js';
import { leaveScope } from '../heap/members.js';
import { endUnconfirmed } from '../heap/objects.js';
import { pinListOf, Pinned, reap } from '../heap/pins.js';
import { closeScopesOf } from '../heap/scopes.js';
import { countVacated, vacateSlot } from '../heap/zspages.js';
import { Entry, type EntryIndex, Header, Moving, type Seat, State, Thread } from '../layout/words.js';
import { Deadline } from '../platform/clock.js';
import type { SizeClass } from '../layout/size-classes.js';
import { type Claim, Phase } from '../sync/claims.js';
import { locked, mend } from '../sync/lock.js';
import { pause } from '../sync/seats.js';

/**
 * Cleans up after every thread known to be dead, and returns how many. With `self`, also after this
 * thread's unfinished calls; that is only for the start of a call, when it has no draft and no pin
 * but its mappings.
 */
export function recover(heap: Heap, self: boolean): number {
  const count = bracket(heap, rescueAll, heap, self);
  if (self) heap.unfinished = 0;
  return count;
}

function rescueAll(heap: Heap, self: boolean): number {
  const { threads } = heap;
  const rescues = new Map<Seat, Claim>();
  try {
    for (let seat = 1; seat <= threads.top; seat++) {
      const claim = seat === heap.seat ? undefined : threads.probe(seat);
      const resumed = claim?.phase === Phase.Rescuing && claim.holder === heap.id;
      if (claim === undefined || (claim.phase !== Phase.Dead && !resumed)) continue;
      // The claim makes this thread the only rescuer. If it dies, `probe` marks the seat dead again.
      const rescue: Claim = { phase: Phase.Rescuing, generation: claim.generation, holder: heap.id };
      if (threads.replace(seat, claim, rescue)) rescues.set(seat, rescue);
    }
    if (self) forgetCache(heap);
    mendLocks(heap);
    if (self || rescues.size > 0) {
      Atomics.add(heap.words, Header.Recoveries, 1);
      const seats = self ? [heap.seat, ...rescues.keys()] : [...rescues.keys()];
      reclaim(heap, seats);
      if (self) endUnconfirmed(heap);
      closeScopesOf(heap, seats, true);
    }
  } catch (error) {
    // Leave them to the next rescuer, since this thread may not call again.
    for (const [seat, rescue] of rescues) threads.markDead(seat, rescue);
    throw error;
  }
  for (const [seat, rescue] of rescues) threads.replace(seat, rescue, { ...rescue, phase: Phase.Vacant, holder: 0 });
  return rescues.size;
}

/** As `recover`, and also waits for the rescues that other threads have begun, whose memory is about to come back. */
export function recoverFully(heap: Heap, self: boolean): number {
  let count = recover(heap, self);
  const deadline = new Deadline(heap.lockTimeoutMs);
  for (let seat = 1; seat <= heap.threads.top; seat++) {
    while (heap.threads.claim(seat).phase === Phase.Rescuing && !deadline.isPast) {
      pause(heap.threads, deadline);
      count += recover(heap, false);
    }
  }
  return count;
}

function mendLocks(heap: Heap): void {
  mend(heap, Header.PageLock);
  mend(heap, Header.EntryLock);
  mend(heap, Header.ScopeLock);
  for (const sizeClass of heap.geometry.classes) mend(heap, heap.classRecord(sizeClass));
}

/** The private lists may be half changed. The sweep finds their entries by the seat. */
function forgetCache(heap: Heap): void {
  // These lost their last user to an `unmap` that failed. The sweep removes their pins.
  for (const mapping of allMappings(heap)) if (mapping.depth === 0) retire(heap, mapping);
  heap.ready.fill(0, 0, heap.cost.length);
  heap.cacheLoad = 0;
  heap.spareCount = 0;
}

/** One sweep of the handle table, for all that names these seats. */
function reclaim(heap: Heap, seats: readonly Seat[]): void {
  const { words } = heap;
  const isLost = new Uint8Array(State.SeatMask + 1);
  for (const seat of seats) {
    isLost[seat] = 1;
    clearPinList(heap, seat);
  }
  // This load also keeps the reads below after the stores above, so no ghost is left to a pin that is gone.
  const top = Atomics.load(words, Header.EntryTop);
  for (let entry = 1; entry <= top; entry++) {
    const at = heap.entryRecord(entry) + Entry.State;
    // A plain read will do: nobody else writes these seats into a state, or takes them out.
    const state = words[at];
    const seat = state & State.SeatMask;
    const status = state & State.StatusMask;
    if (isLost[seat] === 0) {
      // The dead thread may have been the last to unpin this ghost, or the one that made it.
      if (status === State.Ghost) reap(heap, entry);
    } else if (status === State.Idle) {
      takeBack(heap, entry);
    } else if (seat !== heap.seat || mappingOf(heap, entry)?.pin !== Pinned.Directly) {
      Atomics.sub(words, at, seat);
      reap(heap, entry);
    }
  }
}

function clearPinList(heap: Heap, seat: Seat): void {
  const places = pinListOf(heap, seat);
  for (let place = heap.words[heap.threads.record(seat) + Thread.PinCount]; place > 0; place--) {
    const isMapped = seat === heap.seat && mappingOf(heap, heap.words[places + place])?.pin === place;
    if (!isMapped) Atomics.store(heap.words, places + place, 0);
  }
}

/** Makes a lost idle entry one of this thread's spares, and frees its slot if it has one. */
function takeBack(heap: Heap, entry: EntryIndex): void {
  const { words } = heap;
  const at = heap.entryRecord(entry);
  // If this thread dies in turn, its own recovery finds the entry.
  words[at + Entry.State] = (words[at + Entry.State] & State.GenerationMask) | heap.seat;
  if (words[Header.ScopeTop] !== 0) leaveScope(heap, entry);
  // With no lock yet, a mover can put the slot elsewhere at any time, so the class is only a guess.
  for (let location = Atomics.load(words, at + Entry.Location); location !== 0;) {
    const guess = heap.classOfPage(heap.pageOf(location & Moving.LocationMask));
    if (guess !== undefined) locked(heap, heap.classRecord(guess), (): void => freeSlot(heap, guess, at), undefined);
    location = Atomics.load(words, at + Entry.Location);
  }
  heap.spare[heap.spareCount++] = entry;
  limitSpares(heap);
}

function freeSlot(heap: Heap, sizeClass: SizeClass, entryRecord: number): void {
  const location = heap.words[entryRecord + Entry.Location];
  if (heap.classOfPage(heap.pageOf(location & Moving.LocationMask)) !== sizeClass) return;
  heap.words[entryRecord + Entry.Location] = 0;
  countVacated(heap, sizeClass, vacateSlot(heap, sizeClass, location), 1);
}
