/**
 * Keeps the state of a stale record: one that has expired, but that `fetch` may still return while it is reloaded. The
 * caller of everything here holds the stripe's lock.
 *
 * A record that was stored with `staleMs` holds its stale window in its own bytes. Its word in `expiries` is authoritative, and
 * tells its state with one store:
 *
 *   the expiry                   It is fresh, or nobody has noticed yet that it has expired.
 *   minus the window's end       It is stale, and may be reloaded.
 *   minus an earlier time        It is stale, and is not reloaded before that time.
 *
 * A negative time is always due, so code that knows nothing of stale records takes them for expired ones.
 */
import type { ObjectNumber } from '../../extension/index.js';
import { type StaleWindow, staleWindowOf } from '../records/value.js';
import { noteExpiry } from './deadline-tree.js';
import { copyRecordStart } from './pieces.js';
import type { Table } from './table.js';
import { Stripe, Tag, Top } from './words.js';

export function isStale(table: Table, head: ObjectNumber): boolean {
  return table.expiryOf(head) < 0;
}

/** When the record next changes its state, or 0 for never. The deadline tree is built from these times. */
export function deadlineOf(table: Table, head: ObjectNumber): number {
  return Math.abs(table.expiryOf(head));
}

/** The window of a record that has one. */
export function windowOf(table: Table, head: ObjectNumber): StaleWindow {
  return staleWindowOf(copyRecordStart(table, head, table.temporary)) as StaleWindow;
}

/** It is finite even if `staleMs` is not, as every time in the deadline tree must be. */
function endOf({ expiry, staleMs }: StaleWindow): number {
  return Math.min(expiry + staleMs, Number.MAX_SAFE_INTEGER);
}

/** If a record whose deadline has come is within its stale window, this marks it as stale and returns true. */
export function keepAsStale(table: Table, head: ObjectNumber, now: number): boolean {
  if ((table.tagOf(head) & Tag.HasStaleWindow) === 0) return false;
  const end = endOf(windowOf(table, head));
  if (end <= now) return false;
  const stripe = table.stripeOf(table.hashOf(head));
  const wasStale = isStale(table, head);
  // This is the commit. The deadline only moves later, so the tree stays right. The repair counts the stale records again.
  table.expiries[head] = -end;
  if (wasStale) return true;
  table.words[stripe + Stripe.StaleCount]++;
  table.add(stripe + Stripe.Expirations, 1);
  return true;
}

export function isReloadPostponed(table: Table, head: ObjectNumber, window: StaleWindow): boolean {
  return deadlineOf(table, head) < endOf(window);
}

/** Keeps every thread from reloading a stale record for a tenth of its window, but for 0.1 to 1 s. */
export function postponeReload(table: Table, head: ObjectNumber, window: StaleWindow): void {
  const delayMs = Math.min(1000, Math.max(100, window.staleMs / 10));
  const until = Math.min(Date.now() + delayMs, endOf(window) - 1);
  noteExpiry(table, table.hashOf(head), until);
  table.expiries[head] = -until;
}

/** Counts the stale records of the whole cache. It alone takes no lock, so it is exact only when no other thread is in a call. */
export function countStale(table: Table): number {
  if ((table.words[Top.TagsUsed] & Tag.HasStaleWindow) === 0) return 0;
  let count = 0;
  for (const stripe of table.stripes()) count += table.words[stripe + Stripe.StaleCount];
  return count;
}
