/**
 * `malloc`, `put`, `free` and `unmap` when nothing is unusual. Each either does the whole job or leaves it to the
 * general code, of which it is a flattened copy: `handles/objects.ts`, `scopes/lifecycle.ts` and `access/mappings.ts`.
 *
 * `malloc` and `free` are fast only while V8 inlines both into their caller, since the handle is boxed otherwise. V8
 * inlines at most 920 bytes of bytecode into one function, and the caller's own helpers need their share. So every byte
 * of `allocateFast` and `freeFast` counts, and `test/heap/bytecode.test.js` holds them to a limit.
 */
import type { Handle } from '../layout/handle.js';
import { sizeOfWord } from '../layout/size-word.js';
import { Entry, Header, Member, type ScopeIndex, ScopeRow, Size, State } from '../layout/words.js';
import { wake } from '../platform/clock.js';
import { loadOnce, storeRelease } from '../platform/order.js';
import { Lock } from '../sync/lock.js';
import { copyIn, copyOut } from './access/copy.js';
import { Bucket } from './access/mapping-table.js';
import { Lookup } from './handles/cache-policy.js';
import type { Heap } from './heap.js';
import { Unfinished } from './call-guard.js';
import { locateNew, Pinned, freeIfUnpinned, unpin } from './access/pins.js';

/** Returns 0 if the size is bad, the cache is empty, the call needs `enter`, or `isClosed` is not 0. */
export function allocateFast(heap: Heap, size: number, isClosed: number): Handle | 0 {
  // The mask leaves a number as it is only if that is an integer below the page size.
  if (typeof size === 'number' && ((size - 1) & heap.pageMask) === size - 1) {
    const words = heap.words;
    const ready = heap.ready;
    const lookup = ready[(size + Lookup.SizeBias) >> 4];
    const classIndex = lookup & Lookup.ClassMask;
    const entry = ready[classIndex];
    const at = (entry * Entry.Words + heap.entries) | 0;
    // Entry 0, which ends each list, has no location. Neither has an entry whose slot was stolen.
    if (words[at + Entry.Location] && !(words[Header.Alert] | heap.unfinished | isClosed)) {
      const state = (words[at] & State.GenerationMask) | State.Live;
      const handle = (((state >>> State.GenerationShift) | (2 ** 20)) * 2 ** 32 + entry) as Handle;
      ready[classIndex] = ~words[at + Entry.Size];
      heap.cacheRoom += lookup >> Lookup.CostShift;
      words[at + Entry.Size] = size;
      // The commit. A thread that dies before it leaves an idle entry that names its thread slot.
      words[at] = state;
      // Another thread may have stolen this slot since the first check, so read the location again. See
      // `maintenance/steal.ts`.
      if (words[at + Entry.Location] > 0) return handle;
      // The slow path's `enter` frees this object, and the allocation starts over.
      heap.unconfirmed = handle;
      heap.unfinished = Unfinished.OnlyUnconfirmed;
    }
  }
  return 0;
}

/** As `allocateFast`, in a scope and after `enter`. It also returns 0 if the scope is locked or closed. */
export function allocateInScopeFast(heap: Heap, scope: ScopeIndex, serial: number, size: number): Handle | 0 {
  const { words, members, ready, id } = heap;
  const record = heap.scopeRecord(scope);
  if (typeof size !== 'number' || (size | 0) !== size || size <= 0 || size > heap.pageSize) return 0;
  const lookup = ready[(size + Lookup.SizeBias) >> 4];
  const classIndex = lookup & Lookup.ClassMask;
  const entry = ready[classIndex];
  const at = (heap.entries + entry * Entry.Words) | 0;
  if (words[(at + Entry.Location) | 0] === 0) return 0;
  const generation = words[at] & State.GenerationMask;
  // This takes the lock as `locked` does. Nothing is called while it is held, so nothing can throw.
  if (Atomics.compareExchange(words, record, Lock.Free, id) !== Lock.Free) return 0;
  const isOpen = words[record + ScopeRow.Open] === serial;
  if (isOpen) {
    // This links the entry as `linkMember` does. If the thread dies here, the lock's repair rebuilds the list, and the
    // thread that reclaims the idle entry unlinks it.
    const after = words[record + ScopeRow.First];
    members[entry * Member.Words + Member.Scope] = scope;
    members[entry * Member.Words + Member.Before] = 0;
    members[entry * Member.Words + Member.After] = after;
    if (after !== 0) members[after * Member.Words + Member.Before] = entry;
    words[record + ScopeRow.First] = entry;
    ready[classIndex] = ~words[(at + Entry.Size) | 0];
    heap.cacheRoom += lookup >> Lookup.CostShift;
    words[(at + Entry.Size) | 0] = size | Size.Scoped;
    // The commit. From here on, closing the scope frees the object.
    words[at] = generation | State.Live;
  }
  try {
    if (Atomics.exchange(words, record, Lock.Free) & Lock.Waiters) wake(words, record, 1);
  } catch {
    if ((words[record] & ~Lock.Waiters) === id) words[record] = Lock.Abandoned;
  }
  if (!isOpen) return 0;
  const handle = (((generation >>> State.GenerationShift) | (2 ** 20)) * 2 ** 32 + entry) as Handle;
  // The slot may have been stolen meanwhile, as in `allocateFast`.
  if (words[(at + Entry.Location) | 0] > 0) return handle;
  heap.unconfirmed = handle;
  heap.unfinished = Unfinished.OnlyUnconfirmed;
  return 0;
}

/** Returns 0 unless `bytes` is a `Uint8Array` that fits in a page, and a slot is ready. */
export function putFast(heap: Heap, bytes: unknown): Handle | 0 {
  if (!(bytes instanceof Uint8Array) || !ArrayBuffer.isView(bytes)) return 0;
  const { words, ready } = heap;
  const size = bytes.length;
  if (size === 0 || size > heap.pageSize) return 0;
  const lookup = ready[(size + Lookup.SizeBias) >> 4];
  const classIndex = lookup & Lookup.ClassMask;
  const entry = ready[classIndex];
  const at = (heap.entries + entry * Entry.Words) | 0;
  if (entry === 0 || (words[Header.Alert] | heap.unfinished) !== 0) return 0;
  const state = words[at];
  heap.unfinished++;
  ready[classIndex] = ~words[(at + Entry.Size) | 0];
  heap.cacheRoom += lookup >> Lookup.CostShift;
  words[(at + Entry.Size) | 0] = size;
  // This store, the load after it and the last store are ordered as in `draft` and `publish`, which say why.
  Atomics.store(words, at, state | State.PinnedOnly);
  let location = loadOnce(words, (at + Entry.Location) | 0);
  if (location <= 0) location = locateNew(heap, entry);
  if (location === 0) unpin(heap, entry, Pinned.Directly);
  else copyIn(heap, location, 0, bytes);
  const generation = state & State.GenerationMask;
  if (location !== 0) storeRelease(words, at, generation | State.Live);
  heap.unfinished--;
  return location === 0 ? 0 : ((((generation >>> State.GenerationShift) | (2 ** 20)) * 2 ** 32 + entry) as Handle);
}

/**
 * Frees an object into the thread cache. Returns false, having changed nothing, if the handle is bad, the object is
 * large, in a scope or pinned, the cache may be full, the call needs `enter`, or `isClosed` is not 0.
 */
export function freeFast(heap: Heap, handle: Handle, isClosed: number): boolean {
  if (typeof handle === 'number' && handle >= 2 ** 52 && handle < 2 ** 53) {
    const entry = handle | 0;
    if (entry >>> 0 <= heap.maxObjects) {
      const at = (entry * Entry.Words + heap.entries) | 0;
      const words = heap.words;
      const live = ((handle * 2 ** -32) << State.GenerationShift) | State.Live;
      if (
        words[at + Entry.Size] <= heap.pageSize &&
        heap.cacheRoom >= heap.largestCost &&
        !(words[Header.Alert] | heap.unfinished | isClosed) &&
        // The commit, which one of two racing frees wins. If the thread dies after it, the state names its thread slot.
        Atomics.compareExchange(words, at, live, (live + heap.liveToIdle) | 0) === live
      ) {
        const ready = heap.ready;
        const lookup = ready[(words[at + Entry.Size] + Lookup.SizeBias) >> 4];
        const classIndex = lookup & Lookup.ClassMask;
        // A stale handle may have come to name a large or scoped object since the size was checked. Its size is then
        // beyond the table, and the next call has to rebuild the cache.
        if (lookup === undefined) heap.unfinished = 1;
        words[at + Entry.Size] = ~ready[classIndex];
        ready[classIndex] = entry;
        heap.cacheRoom -= lookup >> Lookup.CostShift;
        return true;
      }
    }
  }
  return false;
}

/**
 * Copies between `bytes` and an object that nobody else pins, in the direction that `isWrite` says. Returns the count, or
 * -1 if it has copied nothing. The caller has been through `enter`.
 */
export function copyFast(heap: Heap, handle: Handle, bytes: Uint8Array, offset: number, isWrite: boolean): number {
  if (typeof handle !== 'number' || !(handle >= 2 ** 52 && handle < 2 ** 53)) return -1;
  const { words, threadSlot } = heap;
  const entry = handle | 0;
  if (entry >>> 0 > heap.maxObjects) return -1;
  const at = (entry * Entry.Words + heap.entries) | 0;
  const live = ((handle * 2 ** -32) << State.GenerationShift) | State.Live;
  heap.unfinished++;
  // This pins the object as `pin` does. With no other pin there is no mapping, so `bytes` is no view of the object.
  if (Atomics.compareExchange(words, at, live, live | threadSlot) !== live) {
    heap.unfinished--;
    return -1;
  }
  const location = loadOnce(words, at + Entry.Location);
  const left = sizeOfWord(words[at + Entry.Size]) - offset;
  let count = bytes.length;
  if (count > left) count = isWrite ? 0 : left;
  if (location <= 0 || count <= 0) count = -1;
  else if (isWrite) copyIn(heap, location, offset, bytes);
  else copyOut(heap, location, offset, count, bytes, 0);
  try {
    // As in `unpin`, this publishes the writes.
    if ((Atomics.sub(words, at, threadSlot) & State.StatusMask) === State.PinnedOnly) freeIfUnpinned(heap, entry);
    heap.unfinished--;
  } catch (error) {
    // If the call has done its work, it must not fail. The next call finishes, or reports why it cannot.
    if (count < 0) throw error;
  }
  return count;
}

/** Returns false unless this is the last use of the newest mapping in its bucket, with no copy and a direct pin. */
export function unmapFast(heap: Heap, handle: Handle): boolean {
  if (typeof handle !== 'number' || !(handle >= 2 ** 52 && handle < 2 ** 53)) return false;
  const { words, mappings } = heap;
  const entry = handle | 0;
  const mapping = mappings.buckets[entry & Bucket.Mask];
  if (mapping === undefined || mapping.entry !== entry) return false;
  if (mapping.generation !== (handle * 2 ** -32) << State.GenerationShift) return false;
  if (mapping.depth !== 1 || mapping.isCopy || mapping.pin !== Pinned.Directly) return false;
  if ((words[Header.Alert] | heap.unfinished) !== 0) return false;
  // The commit, which publishes this thread's writes as `unpin` does.
  const state = Atomics.sub(words, (heap.entries + entry * Entry.Words) | 0, heap.threadSlot);
  mappings.buckets[entry & Bucket.Mask] = mapping.next;
  mapping.depth = 0;
  mappings.count--;
  if ((state & State.StatusMask) !== State.PinnedOnly) return true;
  try {
    heap.unfinished++;
    freeIfUnpinned(heap, entry);
    heap.unfinished--;
  } catch {
    // The mapping is gone, so the call must not fail. The next call finishes, or reports why it cannot.
  }
  return true;
}
