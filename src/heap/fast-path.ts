/**
 * `malloc`, `put`, `free` and `unmap` when nothing is unusual. Each either does the whole job or changes nothing
 * and leaves it to the general code in `objects.ts`, `lifecycle.ts` or `mappings.ts`, of which it is a flattened copy.
 *
 * With the helpers called rather than spelled out, V8's inlining budget runs out, the handle is boxed,
 * and a pair takes twice as long.
 */
import type { Handle } from '../layout/handle.js';
import { Entry, Header, Member, type ScopeIndex, ScopeRow, Size, State } from '../layout/words.js';
import { wake } from '../platform/clock.js';
import { loadOnce, storeRelease } from '../platform/order.js';
import { Lock } from '../sync/lock.js';
import { copyIn } from './access/copy.js';
import { Bucket } from './access/mapping-table.js';
import { Lookup } from './handles/cache-policy.js';
import type { Heap } from './heap.js';
import { replaceStolenSlot } from './handles/objects.js';
import { locateNew, Pinned, freeIfUnpinned, unpin } from './access/pins.js';
import { cacheEntry, trimCache } from './handles/thread-cache.js';

/** Returns 0 if the size is bad, the cache is empty, or the call needs `enter`. */
export function allocateFast(heap: Heap, size: number): Handle | 0 {
  const { words, ready } = heap;
  if (typeof size !== 'number' || (size | 0) !== size || size <= 0 || size > heap.pageSize) return 0;
  const lookup = ready[(size + 15 + Lookup.Start * 16) >> 4];
  const classIndex = lookup & Lookup.ClassMask;
  const entry = ready[classIndex];
  const at = (heap.entries + entry * Entry.Words) | 0;
  // Entry 0, which ends each list, has no location. Neither has an entry whose slot was stolen.
  if (words[(at + Entry.Location) | 0] === 0 || (words[Header.Alert] | heap.unfinished) !== 0) return 0;
  const generation = words[at] & State.GenerationMask;
  ready[classIndex] = ~words[(at + Entry.Size) | 0];
  heap.cacheLoad = (heap.cacheLoad - (lookup >> Lookup.CostShift)) | 0;
  words[(at + Entry.Size) | 0] = size;
  // The commit. A thread that dies before it leaves an idle entry that names its thread slot.
  words[at] = generation | State.Live;
  const handle = (((generation >>> State.GenerationShift) | (2 ** 20)) * 2 ** 32 + entry) as Handle;
  // Another thread may have stolen this slot since the first check, so read the location again. See
  // `maintenance/steal.ts`.
  if (words[(at + Entry.Location) | 0] > 0) return handle;
  heap.unfinished++;
  heap.unconfirmed = handle;
  const confirmed = replaceStolenSlot(heap, handle);
  heap.unfinished--;
  return +confirmed as Handle | 0;
}

/** As `allocateFast`, in a scope and after `enter`. It also returns 0 if the scope is locked or closed. */
export function allocateInScopeFast(heap: Heap, scope: ScopeIndex, serial: number, size: number): Handle | 0 {
  const { words, members, ready, id } = heap;
  const record = heap.scopeRecord(scope);
  if (typeof size !== 'number' || (size | 0) !== size || size <= 0 || size > heap.pageSize) return 0;
  const lookup = ready[(size + 15 + Lookup.Start * 16) >> 4];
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
    heap.cacheLoad = (heap.cacheLoad - (lookup >> Lookup.CostShift)) | 0;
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
  // This repeats the end of `allocateFast`. It cannot be a shared function, because that call could overflow the stack
  // before `unconfirmed` is set.
  if (words[(at + Entry.Location) | 0] > 0) return handle;
  heap.unfinished++;
  heap.unconfirmed = handle;
  const confirmed = replaceStolenSlot(heap, handle);
  heap.unfinished--;
  return +confirmed as Handle | 0;
}

/** Returns 0 unless `bytes` is a `Uint8Array` that fits in a page, and a slot is ready. */
export function putFast(heap: Heap, bytes: unknown): Handle | 0 {
  if (!(bytes instanceof Uint8Array) || !ArrayBuffer.isView(bytes)) return 0;
  const { words, ready } = heap;
  const size = bytes.length;
  if (size === 0 || size > heap.pageSize) return 0;
  const lookup = ready[(size + 15 + Lookup.Start * 16) >> 4];
  const classIndex = lookup & Lookup.ClassMask;
  const entry = ready[classIndex];
  const at = (heap.entries + entry * Entry.Words) | 0;
  if (entry === 0 || (words[Header.Alert] | heap.unfinished) !== 0) return 0;
  const state = words[at];
  heap.unfinished++;
  ready[classIndex] = ~words[(at + Entry.Size) | 0];
  heap.cacheLoad = (heap.cacheLoad - (lookup >> Lookup.CostShift)) | 0;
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

export const enum Released {
  /** Nothing was freed: the handle is bad, the object is pinned or was pinned by several, or the call needs `enter`. */
  No,
  Yes,
  /** The object is freed, and the thread cache now has to be trimmed. */
  OverBudget,
  /** The object is freed, but it was large or in a scope. The call is unfinished until `finishRelease` has run. */
  NotCached,
}

/** Frees an object that nobody pins, and puts its entry and slot in the thread cache. */
export function releaseFast(heap: Heap, handle: Handle): Released {
  const { words, ready } = heap;
  if (typeof handle !== 'number' || !(handle >= 2 ** 52 && handle < 2 ** 53)) return Released.No;
  const entry = handle | 0;
  if (entry >>> 0 > heap.maxObjects || (words[Header.Alert] | heap.unfinished) !== 0) return Released.No;
  const at = (heap.entries + entry * Entry.Words) | 0;
  const live = ((handle * 2 ** -32) << State.GenerationShift) | State.Live;
  const idle = (live + (State.GenerationStep - State.Live)) | heap.threadSlot;
  // The commit, which one of two racing frees wins. If the thread dies after it, the state names its thread slot.
  if (Atomics.compareExchange(words, at, live, idle) !== live) return Released.No;
  const size = words[(at + Entry.Size) | 0];
  if (size > heap.pageSize) {
    heap.unfinished++;
    return Released.NotCached;
  }
  const lookup = ready[(size + 15 + Lookup.Start * 16) >> 4];
  const classIndex = lookup & Lookup.ClassMask;
  words[(at + Entry.Size) | 0] = ~ready[classIndex];
  ready[classIndex] = entry;
  const load = (heap.cacheLoad + (lookup >> Lookup.CostShift)) | 0;
  heap.cacheLoad = load;
  return load > heap.cacheBudget ? Released.OverBudget : Released.Yes;
}

export function finishRelease(heap: Heap, handle: Handle): void {
  cacheEntry(heap, handle | 0);
  trimCache(heap);
  heap.unfinished--;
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
