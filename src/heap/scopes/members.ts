/**
 * The members of a scope: a list through the `Member` table, under the scope's lock, which is taken last of all.
 *
 * An entry names its scope before its object goes live, and whoever ends the object takes the entry out before using it
 * again. So under the lock, a member that has a handle is the very object that was made in the scope.
 */
import { type EntryIndex, Header, Member, type ScopeIndex, ScopeRow } from '../../layout/words.js';
import { locked } from '../../sync/lock.js';
import type { Heap } from '../heap.js';

/** The scope that an entry is in, or 0. The load pairs with the atomic store in `unlinkMember`. */
export function scopeOf(heap: Heap, entry: EntryIndex): ScopeIndex {
  return Atomics.load(heap.members, entry * Member.Words + Member.Scope);
}

export function linkMember(heap: Heap, scope: ScopeIndex, entry: EntryIndex): void {
  const { words, members } = heap;
  const first = heap.scopeRecord(scope) + ScopeRow.First;
  const after = words[first];
  members[entry * Member.Words + Member.Scope] = scope;
  members[entry * Member.Words + Member.Before] = 0;
  members[entry * Member.Words + Member.After] = after;
  if (after !== 0) members[after * Member.Words + Member.Before] = entry;
  words[first] = entry;
}

/** `isOwn` says that the entry belongs to this thread. No other then reads it unlocked, so a plain store is enough. */
export function unlinkMember(heap: Heap, scope: ScopeIndex, entry: EntryIndex, isOwn: boolean): void {
  const { members } = heap;
  const before = members[entry * Member.Words + Member.Before];
  const after = members[entry * Member.Words + Member.After];
  if (before === 0) heap.words[heap.scopeRecord(scope) + ScopeRow.First] = after;
  else members[before * Member.Words + Member.After] = after;
  if (after !== 0) members[after * Member.Words + Member.Before] = before;
  // The commit. It has to come last, because the entry's next user may overwrite the row straight away.
  if (isOwn) members[entry * Member.Words + Member.Scope] = 0;
  else Atomics.store(members, entry * Member.Words + Member.Scope, 0);
}

/** Takes an entry that this thread now has, and that holds no object, out of its scope if it is in one. */
export function leaveScope(heap: Heap, entry: EntryIndex): void {
  const scope = scopeOf(heap, entry);
  if (scope !== 0) locked(heap, heap.scopeRecord(scope), unlinkOwn, entry);
}

function unlinkOwn(heap: Heap, entry: EntryIndex): void {
  const scope = heap.members[entry * Member.Words + Member.Scope];
  if (scope !== 0) unlinkMember(heap, scope, entry, true);
}

/** Rebuilds a scope's list from the entries that name the scope. This is the repair of the scope's lock. */
export function relinkMembers(heap: Heap, scope: ScopeIndex): void {
  heap.words[heap.scopeRecord(scope) + ScopeRow.First] = 0;
  for (let entry = Atomics.load(heap.words, Header.EntryTop); entry > 0; entry--) {
    if (heap.members[entry * Member.Words + Member.Scope] === scope) linkMember(heap, scope, entry);
  }
}
