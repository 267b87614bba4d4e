/** A scope's life: it opens, gains and loses members, and closes. `members.ts` has its list. */
import { entryOf, generationOf, type Handle, hasHandle } from '../../layout/handle.js';
import { MAX_SCOPES } from '../../layout/header.js';
import { Entry, type EntryIndex, Header, type ScopeIndex, ScopeRow, Size, State } from '../../layout/words.js';
import { ownIdentity } from '../../platform/death-proof.js';
import { locked } from '../../sync/lock.js';
import { type Heap, Limit } from '../heap.js';
import { linkMember, scopeOf, unlinkMember } from './members.js';
import { allocate, exists, revokeHandle, publish } from '../handles/objects.js';
import { idleAfter, freeIfUnpinned } from '../access/pins.js';
import { keep, trimCache } from '../handles/thread-cache.js';

/** One use of a row. A row whose serials are spent is not used again, so no id ever comes round. */
export interface ScopeName {
  readonly scope: ScopeIndex;
  readonly serial: number;
}

const LAST_SERIAL = 2 ** 31 - 1;

/** Random for each pool, and such that ids lie above all small numbers and below all handles. */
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

/** Only under the scope's lock does a true answer stay so. */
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

function giveRow(heap: Heap, scope: ScopeIndex): void {
  const { words } = heap;
  const record = heap.scopeRecord(scope);
  words[record + ScopeRow.Owner] = 0;
  if (words[record + ScopeRow.Serial] === LAST_SERIAL) return;
  words[record + ScopeRow.NextFree] = words[Header.FreeScope];
  words[Header.FreeScope] = scope;
}

/** The repair of `Header.ScopeLock`. */
export function relistRows(heap: Heap): void {
  heap.words[Header.FreeScope] = 0;
  for (let scope = heap.words[Header.ScopeTop]; scope > 0; scope--) {
    if (heap.words[heap.scopeRecord(scope) + ScopeRow.Owner] === 0) giveRow(heap, scope);
  }
}

/** An object to be: a draft, or else the size word for which `reserveSlot` has readied an entry. */
export interface NewMember extends ScopeName {
  readonly draft: EntryIndex;
  readonly word: number;
}

/** Gives the new member its handle, as a member. Returns 0, having changed nothing, if the scope is closed. */
export function addToScope(heap: Heap, member: NewMember): Handle | 0 {
  return locked(heap, heap.scopeRecord(member.scope), linkAndPublish, member);
}

function linkAndPublish(heap: Heap, { scope, serial, draft, word }: NewMember): Handle | 0 {
  if (heap.words[heap.scopeRecord(scope) + ScopeRow.Open] !== serial) return 0;
  if (draft !== 0) heap.words[heap.entryRecord(draft) + Entry.Size] = word | Size.Scoped;
  // If the thread dies after this, the entry names its thread slot, and whoever takes it back unlinks it.
  linkMember(heap, scope, draft || heap.ready[heap.classIndexOf(word)]);
  return draft !== 0 ? publish(heap, draft) : allocate(heap, word | Size.Scoped);
}

export const enum Kept {
  Yes,
  Closed,
  NoMember,
}

export function keepOut(heap: Heap, request: ScopeName & { readonly handle: Handle }): Kept {
  return locked(heap, heap.scopeRecord(request.scope), unlinkLive, request);
}

function unlinkLive(heap: Heap, request: ScopeName & { readonly handle: Handle }): Kept {
  const { scope, handle } = request;
  const entry = entryOf(handle, heap.maxObjects);
  if (!isOpen(heap, request)) return Kept.Closed;
  if (scopeOf(heap, entry) !== scope || !exists(heap, entry, generationOf(handle))) return Kept.NoMember;
  unlinkMember(heap, scope, entry, false);
  return Kept.Yes;
}

/** The entries that one hold of the lock has ended: as they are, or inverted for a pinned-only object. */
const ended = new Int32Array(Limit.Batch);

interface Closing {
  readonly scope: ScopeIndex;
  /** How many of `ended` are this hold's. */
  count: number;
}

/** Frees the members and the row, and returns how many those were. Only the owner calls it, or its recovering thread. */
export function closeScope(heap: Heap, scope: ScopeIndex): number {
  let count = 0;
  for (let hasMore = true; hasMore;) {
    const closing: Closing = { scope, count: 0 };
    hasMore = locked(heap, heap.scopeRecord(scope), endBatch, closing);
    for (let i = 0; i < closing.count; i++) {
      const entry = ended[i];
      if (entry < 0) freeIfUnpinned(heap, ~entry);
      else keep(heap, entry);
      trimCache(heap);
    }
    count += closing.count;
  }
  locked(heap, Header.ScopeLock, giveRow, scope);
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
    // Before the unlinking, after which a racing `free` could put another object in the entry.
    const found = Atomics.compareExchange(words, at, live, idleAfter(heap, live));
    if (found === live) {
      words[at + Entry.Size] &= ~Size.Scoped;
      ended[closing.count++] = entry;
    } else if (hasHandle(found) && revokeHandle(heap, at, generation, found)) {
      ended[closing.count++] = ~entry;
    }
    unlinkMember(heap, scope, entry, found === live);
  }
  return words[record + ScopeRow.First] !== 0;
}

/** Closes the scopes of these thread slots. With `spareOwn`, those that this thread has open stay so. */
export function closeScopesOf(heap: Heap, threadSlots: readonly number[], spareOwn: boolean): void {
  const { words } = heap;
  for (let scope = Atomics.load(words, Header.ScopeTop); scope > 0; scope--) {
    const record = heap.scopeRecord(scope);
    const owner = words[record + ScopeRow.Owner];
    if (!threadSlots.includes(owner)) continue;
    const isOwn = owner === heap.threadSlot && words[record + ScopeRow.Token] === ownIdentity().tokenLow;
    if (!(spareOwn && isOwn && words[record + ScopeRow.Open] !== 0)) closeScope(heap, scope);
  }
}
