/**
 * Logs the latest prefixes that were deleted, each as its length and its hash. A marker does not hold its key, so
 * `deletePrefix` cannot tell which loads it invalidates. Instead, a thread that knows the key asks here whether a
 * prefix of it was deleted.
 */
import { hashOfKey } from '../records/hash.js';
import { MAX_KEY_LENGTH, writeKey } from '../records/key.js';
import type { Table } from './table.js';
import { LOGGED_CLEARS, Top } from './words.js';

/** How many prefixes have been logged. The count wraps around. */
export function countClears(table: Table): number {
  return Atomics.load(table.words, Top.Clears);
}

function hashOfPrefix(table: Table, prefix: string): number {
  writeKey(table.temporary, prefix);
  return hashOfKey(table.temporary, table.seedLow, table.seedHigh);
}

/** Logs a prefix. This must come before the removal of its entries. The caller holds no lock. */
export function logClear(table: Table, prefix: string): void {
  if (prefix.length <= MAX_KEY_LENGTH) table.locks.hold(Top.ClearLock, append, prefix);
}

/** This needs no repair. If the thread dies before it raises the count, the next call overwrites its row. */
function append(table: Table, prefix: string): void {
  const count = countClears(table);
  const at = 2 * (count & (LOGGED_CLEARS - 1));
  table.clears[at] = prefix.length;
  table.clears[at + 1] = hashOfPrefix(table, prefix);
  // The commit, which pairs with the load in `countClears`.
  Atomics.store(table.words, Top.Clears, count + 1);
}

/** Whether a prefix of `key` may have been deleted since `countClears` gave `since`. */
export function isClearedSince(table: Table, key: string, since: number): boolean {
  const logged = Math.min((countClears(table) - since) >>> 0, LOGGED_CLEARS);
  for (let i = 0; i < logged; i++) {
    const at = 2 * ((since + i) & (LOGGED_CLEARS - 1));
    const length = Atomics.load(table.clears, at);
    if (length <= key.length && Atomics.load(table.clears, at + 1) === hashOfPrefix(table, key.slice(0, length)))
      return true;
  }
  // The count is read again, because the rows above may have been overwritten while they were read.
  return (countClears(table) - since) >>> 0 >= LOGGED_CLEARS;
}
