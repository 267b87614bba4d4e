/**
 * Steals the slots in other threads' caches, for an allocation that would otherwise fail. Those threads may sleep for
 * ever, and one cached slot can hold a whole zspage. The entries stay in their caches, with no location.
 *
 * The stealing thread flags a location and then reads the state. The cache's owner writes the state and then reads the
 * location, so one of the two sees the other. `malloc` uses plain accesses, which a processor may reorder for some
 * nanoseconds, so the stealing thread waits microseconds between its two steps. If even that fails, `locate` finds the
 * object a new slot.
 */
import type { Heap } from '../heap/heap.js';
import { countVacated, vacateSlot } from '../heap/pages/zspages.js';
import type { SizeClass } from '../layout/size-classes.js';
import { Alert, Entry, type EntryIndex, Header, Moving, State } from '../layout/words.js';
import { now } from '../platform/clock.js';
import { Phase } from '../sync/thread-table.js';
import { Lock, locked } from '../sync/lock.js';

const SLOTS_PER_HOLD = 256;
const PAUSE_LOADS = 2000;
/**
 * A `free` that began before the alert may still cache one slot. So a thread in a full pool repeats its search, for at
 * most this share of its time.
 */
const SHARE_OF_TIME = 1 / 50;

/** What one thread remembers of its last search. */
interface History {
  /** Until this time the thread trusts `Alert.Swept`, and does not search again. */
  nextSearchAt: number;
  /** The calls that it has made under `Alert.NoCaching` since then. */
  slowCalls: number;
}

const histories = new WeakMap<Heap, History>();

function historyOf(heap: Heap): History {
  if (!histories.has(heap)) histories.set(heap, { nextSearchAt: 0, slowCalls: 0 });
  return histories.get(heap) as History;
}

interface Batch {
  readonly sizeClass: SizeClass;
  readonly entries: EntryIndex[];
}

/**
 * Returns false if this thread is alone. Otherwise memory may have come free, through this search or another thread's.
 * The caller has given back its own slots.
 */
export function stealSlots(heap: Heap): boolean {
  const { words } = heap;
  const start = now();
  if (!hasOtherThreads(heap)) return false;
  if (words[Header.Alert] & Alert.Swept && start < historyOf(heap).nextSearchAt) return true;
  const sweeper = heap.threadSlot << Alert.SweeperShift;
  changeAlert(heap, (alert) => (alert & ~Alert.SweeperMask) | Alert.NoCaching | sweeper);
  historyOf(heap).slowCalls = 0;
  const batches = new Map<SizeClass, Batch>();
  for (let entry = Atomics.load(words, Header.EntryTop); entry > 0; entry--) {
    const sizeClass = cachedClass(heap, entry, words[heap.entryRecord(entry) + Entry.State]);
    // A slot larger than a page leaves the cache before its call ends.
    if (sizeClass === undefined || sizeClass.size > heap.pageSize) continue;
    const batch = batches.get(sizeClass) ?? { sizeClass, entries: [] };
    batches.set(sizeClass, batch);
    if (batch.entries.push(entry) === SLOTS_PER_HOLD) locked(heap, heap.classRecord(sizeClass), steal, batch);
  }
  for (const batch of batches.values()) locked(heap, heap.classRecord(batch.sizeClass), steal, batch);
  // Another thread may have emptied slots before this search reached them, and be about to free their pages. Taking
  // each busy lock waits for that.
  for (const sizeClass of heap.geometry.classes) {
    const lock = heap.classRecord(sizeClass);
    if (Atomics.load(words, lock) !== Lock.Free) locked(heap, lock, (): void => {}, undefined);
  }
  // If the thread dies before this, the next thread in need searches for itself.
  changeAlert(heap, (alert) => ((alert & Alert.SweeperMask) === sweeper ? alert | Alert.Swept : alert));
  historyOf(heap).nextSearchAt = start + (now() - start) / SHARE_OF_TIME;
  return true;
}

function changeAlert({ words }: Heap, change: (alert: number) => number): void {
  let alert: number;
  do alert = Atomics.load(words, Header.Alert);
  while (Atomics.compareExchange(words, Header.Alert, alert, change(alert)) !== alert);
}

/**
 * Counts a call that `Alert.NoCaching` has slowed. Once such calls have cost about as much as another search would, it
 * lowers the alert.
 */
export function countSlowCall(heap: Heap): void {
  if (++historyOf(heap).slowCalls < 64 + (heap.words[Header.EntryTop] >> 5)) return;
  historyOf(heap).slowCalls = 0;
  Atomics.and(heap.words, Header.Alert, ~(Alert.NoCaching | Alert.Swept | Alert.SweeperMask));
}

function hasOtherThreads({ threads, threadSlot }: Heap): boolean {
  for (let other = threads.top; other > 0; other--)
    if (other !== threadSlot && threads.ownershipOf(other).phase !== Phase.Vacant) return true;
  return false;
}

/** The class of the slot that an idle entry has. Without that class's lock the answer is a hint. */
function cachedClass(heap: Heap, entry: EntryIndex, state: number): SizeClass | undefined {
  if ((state & State.StatusMask) !== State.Idle) return undefined;
  return heap.classOfPage(heap.pageOf(heap.words[heap.entryRecord(entry) + Entry.Location] & Moving.LocationMask));
}

function steal(heap: Heap, { sizeClass, entries }: Batch): void {
  const { words } = heap;
  const stateOf = (entry: EntryIndex): number => Atomics.load(words, heap.entryRecord(entry) + Entry.State);
  const flagged = entries.splice(0).filter((entry) => cachedClass(heap, entry, stateOf(entry)) === sizeClass);
  Atomics.store(words, Header.SlotsStolen, 1);
  // If the thread dies from here on, the class's repair clears the flags.
  for (const entry of flagged) Atomics.or(words, heap.entryRecord(entry) + Entry.Location, Moving.Flag);
  for (let i = 0; i < PAUSE_LOADS; i++) Atomics.load(words, Header.Magic);
  for (const entry of flagged) {
    const at = heap.entryRecord(entry) + Entry.Location;
    const location = words[at] & Moving.LocationMask;
    const isIdle = (stateOf(entry) & State.StatusMask) === State.Idle;
    // The commit. If the owner has allocated from the entry meanwhile, the slot stays and only the flag is cleared.
    Atomics.store(words, at, isIdle ? 0 : location);
    if (isIdle) countVacated(heap, sizeClass, vacateSlot(heap, sizeClass, location), 1);
  }
}
