/**
 * The two figures that span all stripes: how many records there are, and when the first expires.
 * Their lock is taken inside a stripe's, and never by a hit.
 *
 *   Entries = Σ Count over the stripes ≤ maxEntries
 *   Earliest ≤ each stripe's Earliest ≤ each of its records' expiry
 */
import { Stripe, Top } from './words.js';
import { earlier, type Table } from './table.js';

/** Counts one more record in a stripe, unless the cache has all it may. */
export function admit(table: Table, stripe: number): boolean {
  return table.locks.hold(Top.CensusLock, increment, stripe);
}

function increment(table: Table, stripe: number): boolean {
  if (table.words[Top.Entries] >= table.settings.maxEntries) return false;
  table.words[Top.Entries]++;
  table.words[stripe + Stripe.Count]++;
  return true;
}

export function dismiss(table: Table, stripe: number): void {
  table.locks.hold(Top.CensusLock, decrement, stripe);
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
  table.locks.hold(Top.CensusLock, correct, undefined);
}

/** Notes that a record of this stripe expires at `time`, where 0 is never. */
export function noteExpiry(table: Table, stripe: number, time: number): void {
  const known = table.get(stripe + Stripe.Earliest);
  if (earlier(known, time) === known) return;
  // The stripe first: a recomputation of the census either sees this store, or is corrected below.
  table.set(stripe + Stripe.Earliest, time);
  table.locks.hold(Top.CensusLock, lowerEarliest, time);
}

function lowerEarliest(table: Table, time: number): void {
  table.set(Top.Earliest, earlier(table.get(Top.Earliest), time));
}

/** Computes both figures from the stripes. The caller holds the census's lock. */
export function retakeCensus(table: Table): void {
  let entries = 0;
  let earliest = 0;
  for (const stripe of table.stripes()) {
    entries += table.words[stripe + Stripe.Count];
    earliest = earlier(earliest, table.get(stripe + Stripe.Earliest));
  }
  table.words[Top.Entries] = entries;
  table.set(Top.Earliest, earliest);
}
