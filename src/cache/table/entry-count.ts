/**
 * How many entries there are. Its lock is taken inside a stripe's, by each insertion of a new key and each removal.
 *
 *   Entries = Σ Count over the stripes ≤ maxEntries
 *
 * An atomic counter could not be repaired, since it would not say whether a dead thread had counted. Shares for each
 * stripe would all have to be searched in a cache that is at its limit, which is where a cache spends its life.
 */
import type { ObjectNumber } from '../../extension/index.js';
import { recomputeAll } from './deadline-tree.js';
import { recordInsertion } from './eviction-policy.js';
import type { Table } from './table.js';
import { Stripe, Top } from './words.js';

/** Counts a new key's record, unless the cache has all it may. */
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

/** The repair of the entry count's lock. */
export function repairCount(table: Table): void {
  let entries = 0;
  for (const stripe of table.stripes()) entries += table.words[stripe + Stripe.Count];
  table.words[Top.Entries] = entries;
  recomputeAll(table);
}
