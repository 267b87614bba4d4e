/** Opens and closes scopes, and adds and removes their members. `members.ts` has the list of members. */
import { entryOf, generationOf, type Handle, hasHandle } from '../../layout/handle.js';
import { MAX_SCOPES } from '../../layout/header.js';
import { scopedWord } from '../../layout/size-word.js';
import { Entry, type EntryIndex, Header, type ScopeIndex, ScopeRow, Size, State } from '../../layout/words.js';
import { ownIdentity } from '../../platform/death-proof.js';
import { locked } from '../../sync/lock.js';
import { Limit } from '../handles/cache-policy.js';
import type { Heap } from '../heap.js';
import { linkMember, scopeOf, unlinkMember } from './members.js';
import { allocate, exists, revokeHandle, publish } from '../handles/objects.js';
import { idleAfter, freeIfUnpinned } from '../access/pins.js';
import { cacheEntry, trimThreadCache } from '../handles/thread-cache.js';

/** Names one use of a row of the scope table. A row is retired after its last serial, so no id is ever reused. */
export interface ScopeName {
  readonly scope: ScopeIndex;
  readonly serial: number;
}

const LAST_SERIAL = 2 ** 31 - 1;

/**
 * The offset of serials in scope ids. It is random for each pool, and puts ids above small numbers and below handles.
 */
function serialBase(heap: Heap): number {
  return 2 ** 30 + (heap.words[Header.IdHigh] >>> 2);
}

export function idOfScope(heap: Heap, { scope, serial }: ScopeName): number {
  return (serialBase(heap) + serial) * (MAX_SCOPES + 1) + scope;
}

/** The scope that has or had this id, or `undefined` for junk. */
export function scopeOfId(heap: Heap, id: unknown): ScopeName | undefined {
  if (typeof id !== 'number' || !Number.isSafeInteger(id)) return undefined;
  const scope = id & MAX_SCOPES;
  const serial = Math.floor(id / (MAX_SCOPES + 1)) - serialBase(heap);
  if (scope === 0 || scope > Atomics.load(heap.words, Header.ScopeTop) || serial < 1) return undefined;
  return serial <= Atomics.load(heap.words, heap.scopeRecord(scope) + ScopeRow.Serial)
    ? { scope, serial: serial | 0 }
    : undefined;
}

/** Whether the scope is open. A true answer stays true only while the caller holds the scope's lock. */
export function isOpen(heap: Heap, { scope, serial }: ScopeName): boolean {
  return heap.words[heap.scopeRecord(scope) + ScopeRow.Open] === serial;
}

/** Returns `undefined` if every row is in use. */
export function openScope(heap: Heap): ScopeName | undefined {
  return locked(heap, Header.ScopeLock, takeRow, ownIdentity().tokenLow);
}

function takeRow(heap: Heap, token: number): ScopeName | undefined {
  const { words } = heap;
  const scope = words[Header.FreeScope] || words[Header.ScopeTop] + 1;
  if (scope > heap.layout.maxScopes) return undefined;
  const record = heap.scopeRecord(scope);
  const name = { scope, serial: words[record + ScopeRow.Serial] + 1 };
  if (scope > words[Header.ScopeTop]) words[Header.ScopeTop] = scope;
  else words[Header.FreeScope] = words[record + ScopeRow.NextFree];
  words[record + ScopeRow.Serial] = name.serial;
  words[record + ScopeRow.Token] = token;
  // From here on, whoever cleans up after this thread gives the row back.
  words[record + ScopeRow.Owner] = heap.threadSlot;
  words[record + ScopeRow.Open] = name.serial;
  return name;
}

function releaseRow(heap: Heap, scope: ScopeIndex): void {
  const { words } = heap;
  const record = heap.scopeRecord(scope);
  words[record + ScopeRow.Owner] = 0;
  if (words[record + ScopeRow.Serial] === LAST_SERIAL) return;
  words[record + ScopeRow.NextFree] = words[Header.FreeScope];
  words[Header.FreeScope] = scope;
}

/** Rebuilds the list of unused rows. This is the repair of `Header.ScopeLock`. */
export function relistRows(heap: Heap): void {
  heap.words[Header.FreeScope] = 0;
  for (let scope = heap.words[Header.ScopeTop]; scope > 0; scope--) {
    if (heap.words[heap.scopeRecord(scope) + ScopeRow.Owner] === 0) releaseRow(heap, scope);
  }
}

/**
 * An object that is about to join a scope: a draft, or if that is 0, the entry that `reserveSlot` cached for `word`.
 */
export interface NewMember extends ScopeName {
  readonly draft: EntryIndex;
  readonly word: number;
}

/** Links the object into the scope and gives it its handle. Returns 0, with no change, if the scope is closed. */
export function addToScope(heap: Heap, member: NewMember): Handle | 0 {
  return locked(heap, heap.scopeRecord(member.scope), linkAndPublish, member);
}

function linkAndPublish(heap: Heap, { scope, serial, draft, word }: NewMember): Handle | 0 {
  if (heap.words[heap.scopeRecord(scope) + ScopeRow.Open] !== serial) return 0;
  if (draft !== 0) heap.words[heap.entryRecord(draft) + Entry.Size] = scopedWord(word);
  // If the thread dies after this, the entry still names its thread slot, so recovery reclaims and unlinks it.
  linkMember(heap, scope, draft || heap.ready[heap.classIndexOf(word)]);
  return draft !== 0 ? publish(heap, draft) : allocate(heap, scopedWord(word));
}

export const enum Removal {
  Done,
  Closed,
  NoMember,
}

/** Takes a live object out of its scope, so that closing the scope does not free it. */
export function removeFromScope(heap: Heap, request: ScopeName & { readonly handle: Handle }): Removal {
  return locked(heap, heap.scopeRecord(request.scope), unlinkLive, request);
}

function unlinkLive(heap: Heap, request: ScopeName & { readonly handle: Handle }): Removal {
  const { scope, handle } = request;
  const entry = entryOf(handle, heap.maxObjects);
  if (!isOpen(heap, request)) return Removal.Closed;
  if (scopeOf(heap, entry) !== scope || !exists(heap, entry, generationOf(handle))) return Removal.NoMember;
  unlinkMember(heap, scope, entry, false);
  return Removal.Done;
}

/** The entries whose objects were freed in one hold of the lock. An entry is inverted if its object may be pinned. */
const ended = new Int32Array(Limit.Batch);

interface Closing {
  readonly scope: ScopeIndex;
  /** How many entries this hold of the lock has put in `ended`. */
  count: number;
}

/** Frees the members and the row, and returns the number of members. Only the owner calls it, or its recovery. */
export function closeScope(heap: Heap, scope: ScopeIndex): number {
  let count = 0;
  for (let hasMore = true; hasMore;) {
    const closing: Closing = { scope, count: 0 };
    hasMore = locked(heap, heap.scopeRecord(scope), endBatch, closing);
    for (let i = 0; i < closing.count; i++) {
      const entry = ended[i];
      if (entry < 0) freeIfUnpinned(heap, ~entry);
      else cacheEntry(heap, entry);
      trimThreadCache(heap);
    }
    count += closing.count;
  }
  locked(heap, Header.ScopeLock, releaseRow, scope);
  return count;
}

function endBatch(heap: Heap, closing: Closing): boolean {
  const { scope } = closing;
  const { words } = heap;
  const record = heap.scopeRecord(scope);
  // The commit. If the thread stops from here on, its recovery finishes the closing.
  words[record + ScopeRow.Open] = 0;
  for (let count = 0; count < Limit.Batch && words[record + ScopeRow.First] !== 0; count++) {
    const entry = words[record + ScopeRow.First];
    const at = heap.entryRecord(entry) + Entry.State;
    const generation = words[at] & State.GenerationMask;
    const live = generation | State.Live;
    // The object is freed before it is unlinked. Once it is unlinked, a racing `free` could reuse the entry.
    const found = Atomics.compareExchange(words, at, live, idleAfter(heap, live));
    if (found === live) {
      if (words[at + Entry.Size] < Size.Whole) words[at + Entry.Size] &= ~Size.Scoped;
      ended[closing.count++] = entry;
    } else if (hasHandle(found) && revokeHandle(heap, at, generation, found)) {
      ended[closing.count++] = ~entry;
    }
    unlinkMember(heap, scope, entry, found === live);
  }
  return words[record + ScopeRow.First] !== 0;
}

/** Closes the scopes of these thread slots. With `skipOpenOwn`, those that this thread has open stay so. */
export function closeScopesOf(heap: Heap, threadSlots: readonly number[], skipOpenOwn: boolean): void {
  const { words } = heap;
  for (let scope = Atomics.load(words, Header.ScopeTop); scope > 0; scope--) {
    const record = heap.scopeRecord(scope);
    const owner = words[record + ScopeRow.Owner];
    if (!threadSlots.includes(owner)) continue;
    const isOwn = owner === heap.threadSlot && words[record + ScopeRow.Token] === ownIdentity().tokenLow;
    if (!(skipOpenOwn && isOwn && words[record + ScopeRow.Open] !== 0)) closeScope(heap, scope);
  }
}
