/** Checks the invariants of scopes, one scope at a time. */
import type { Heap } from '../heap/heap.js';
import { hasHandle } from '../layout/handle.js';
import { mayBeScoped } from '../layout/size-word.js';
import { Entry, type EntryIndex, Header, Member, type ScopeIndex, ScopeRow } from '../layout/words.js';
import { locked } from '../sync/lock.js';

/** A broken invariant, in words, or `undefined`. */
export function checkScopes(heap: Heap): string | undefined {
  const top = Atomics.load(heap.words, Header.ScopeTop);
  if (top >>> 0 > heap.layout.maxScopes) return 'the highest scope is outside the table';
  const named = new Map<ScopeIndex, EntryIndex[]>();
  for (let entry = top && Atomics.load(heap.words, Header.EntryTop); entry > 0; entry--) {
    const scope = heap.members[entry * Member.Words + Member.Scope];
    if (scope >>> 0 > heap.words[Header.ScopeTop]) return `entry ${entry} names no scope`;
    if (scope !== 0) (named.get(scope) ?? named.set(scope, []).get(scope))?.push(entry);
  }
  for (let scope = 1; scope <= top; scope++) {
    const fault = locked(
      heap,
      heap.scopeRecord(scope),
      () => checkList(heap, scope, named.get(scope) ?? []),
      undefined,
    );
    if (fault !== undefined) return `scope ${scope} ${fault}`;
  }
  return locked(heap, Header.ScopeLock, checkRows, undefined);
}

/** `named` are the entries that named the scope a moment ago. */
function checkList(heap: Heap, scope: ScopeIndex, named: readonly EntryIndex[]): string | undefined {
  const { words, members } = heap;
  const record = heap.scopeRecord(scope);
  const listed = new Set<EntryIndex>();
  for (let before = 0, entry = words[record + ScopeRow.First]; entry !== 0;) {
    const row = entry * Member.Words;
    if (members[row + Member.Scope] !== scope || members[row + Member.Before] !== before) return 'has a broken list';
    const at = heap.entryRecord(entry);
    const isMarked = mayBeScoped(Atomics.load(words, at + Entry.Size));
    if (!isMarked && hasHandle(Atomics.load(words, at + Entry.State)))
      return `holds entry ${entry}, which is not marked`;
    listed.add(entry);
    before = entry;
    entry = members[row + Member.After];
  }
  if (listed.size > 0 && words[record + ScopeRow.Owner] === 0) return 'is unused but has members';
  const lost = named.find((entry) => !listed.has(entry) && members[entry * Member.Words + Member.Scope] === scope);
  return lost === undefined ? undefined : `does not list its entry ${lost}`;
}

function checkRows(heap: Heap): string | undefined {
  const { words } = heap;
  const top = words[Header.ScopeTop];
  let count = 0;
  for (let scope = words[Header.FreeScope]; scope !== 0; scope = words[heap.scopeRecord(scope) + ScopeRow.NextFree]) {
    const isUnused = scope >>> 0 <= top && words[heap.scopeRecord(scope) + ScopeRow.Owner] === 0;
    if (!isUnused || ++count > top) return `the list of unused scopes holds ${scope}`;
  }
  return undefined;
}
