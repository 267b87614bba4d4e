/**
 * Counts the entries. Each insertion of a new key and each removal takes the count's lock, inside its stripe's lock.
 *
 *   Entries = Σ Count over the stripes ≤ maxEntries
 *
 * An atomic counter could not be repaired, since it would not say whether a dead thread had counted. If each stripe had
 * a share of the limit, all shares would have to be searched in a cache that is at its limit, as a cache usually is.
 */
import type { ObjectNumber } from '../../extension/index.js';
import { recomputeAll } from './deadline-tree.js';
import { recordInsertion } from './eviction-policy.js';
import type { Table } from './table.js';
import { Stripe, Top } from './words.js';

/** Counts the record of a new key. Returns false if the cache already has `maxEntries` entries. */
export function incrementCount(table: Table, head: ObjectNumber): boolean {
  return table.locks.hold(Top.CountLock, increment, head);
}

function increment(table: Table, head: ObjectNumber): boolean {
  if (table.words[Top.Entries] >= table.settings.maxEntries) return false;
  table.words[Top.Entries]++;
  table.words[table.stripeOf(table.hashOf(head)) + Stripe.Count]++;
  if (table.settings.byFrequency) recordInsertion(table, head);
  return true;
}

export function decrementCount(table: Table, stripe: number): void {
  table.locks.hold(Top.CountLock, decrement, stripe);
}

function decrement(table: Table, stripe: number): void {
  table.words[Top.Entries]--;
  table.words[stripe + Stripe.Count]--;
}

export function recount(table: Table, stripe: number, count: number): void {
  const correct = (): void => {
    table.words[Top.Entries] += count - table.words[stripe + Stripe.Count];
    table.words[stripe + Stripe.Count] = count;
  };
  table.locks.hold(Top.CountLock, correct, undefined);
}

/** Rebuilds what the entry count's lock guards, after its holder died. */
export function repairCount(table: Table): void {
  let entries = 0;
  for (const stripe of table.stripes()) entries += table.words[stripe + Stripe.Count];
  table.words[Top.Entries] = entries;
  recomputeAll(table);
}
