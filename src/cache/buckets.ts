/**
 * The hash chains. The caller of everything here holds the stripe's lock, and the key in question
 * is in `outgoing`. Each change commits with the one store that links or unlinks a head.
 */
import type { EntryIndex } from '../layout.js';
import type { Tally } from '../zram/mm-stat.js';
import { Bucket, Node, Stripe, Tag } from './annex.js';
import { admit, dismiss, noteExpiry } from './census.js';
import { endPieces, loadRecord, loadStart, publishPieces, recordBytes } from './pieces.js';
import { haveSameKey, incoming, keyEnd, outgoing, tallyOf } from './record.js';
import { isDue, type Table } from './table.js';

/** The clock hand takes one from a record's heat each time it passes, and evicts a record that has none. */
export const enum Heat {
  New = 1,
  Used = 2,
}

/** A key's length is not known before its record is loaded. Most keys end by here. */
export const USUAL_KEY_END: number = 96;

/** The head of the key's record, or 0. It leaves the record, or else its start, in `incoming`. */
export function find(table: Table, hash: number, whole: boolean): EntryIndex {
  const bucket = table.bucketOf(hash);
  for (let head = table.first(bucket); head !== 0; head = table.next(head)) {
    if (table.hashOf(head) !== hash) continue;
    if (whole) loadRecord(table, head);
    else loadStart(table, head, keyEnd(outgoing));
    if (!haveSameKey(outgoing, incoming)) continue;
    table.refreshHint(bucket);
    if (!isDue(table.expiryOf(head))) return head;
    remove(table, head);
    table.add(table.stripeOf(hash) + Stripe.Expirations, 1);
    return 0;
  }
  return 0;
}

/** Leaves the key's record in `incoming` and counts a hit, or counts a miss. */
export function lookUp(table: Table, hash: number): boolean {
  const found = load(table, hash);
  table.add(table.stripeOf(hash) + (found ? Stripe.Hits : Stripe.Misses), 1);
  return found;
}

/** As `lookUp`, but counts nothing. */
export function load(table: Table, hash: number): boolean {
  const head = find(table, hash, true);
  // Not written again, so that the cache line of a hot record stays shared.
  if (head !== 0 && table.heat[head] !== Heat.Used) table.heat[head] = Heat.Used;
  return head !== 0;
}

export function contains(table: Table, hash: number): boolean {
  return find(table, hash, false) !== 0;
}

export function isLinked(table: Table, hash: number, wanted: EntryIndex): boolean {
  let head = table.first(table.bucketOf(hash));
  while (head !== 0 && head !== wanted) head = table.next(head);
  return head !== 0;
}

/** Points the link that leads to `from` at `to`. With `from` 0, that is the end of the bucket's chain. */
function relink(table: Table, hash: number, from: EntryIndex, to: EntryIndex, isCommit: boolean): void {
  const bucket = table.bucketOf(hash);
  let before: EntryIndex = 0;
  for (let head = table.first(bucket); head !== from; head = table.next(head)) before = head;
  // Atomic, so that a reader with no lock that finds the link also finds the node behind it written.
  if (before === 0) Atomics.store(table.buckets, bucket * Bucket.Words + Bucket.First, to);
  else Atomics.store(table.nodes, before * Node.Words + Node.Next, to);
  if (isCommit) table.committed = true;
  table.refreshHint(bucket);
}

/**
 * Links the drafted `outgoing` in place of `old`, whose start is in `incoming`, or as a new record if
 * that is 0. Returns false, having changed nothing, if the cache may have no more records.
 */
export function insert(table: Table, head: EntryIndex, old: EntryIndex, expiry: number): boolean {
  const hash = table.hashOf(head);
  const stripe = table.stripeOf(hash);
  if (old === 0 && !admit(table, stripe)) return false;
  if (expiry !== 0) {
    table.noteUse(Tag.Expires);
    table.expiries[head] = expiry;
    table.nodes[head * Node.Words + Node.Tag] |= Tag.Expires;
    noteExpiry(table, stripe, expiry);
  }
  table.nodes[head * Node.Words + Node.Next] = old === 0 ? 0 : table.next(old);
  table.heat[head] = old === 0 ? Heat.New : Heat.Used;
  // If the thread dies after this, the stripe's repair ends whichever of the two records is not linked.
  publishPieces(table, head);
  relink(table, hash, old, head, true);
  const tally = tallyOf(outgoing, outgoing.length);
  account(table, stripe, tally, 1);
  if (tally.hugePages > 0) table.add(stripe + Stripe.HugePagesEver, tally.hugePages);
  if (old !== 0) retire(table, stripe, old);
  return true;
}

/** Removes a linked record, whose start is in `incoming`. `isCommit` says that this is the call's purpose. */
export function remove(table: Table, head: EntryIndex, isCommit: boolean = false): void {
  const hash = table.hashOf(head);
  const stripe = table.stripeOf(hash);
  relink(table, hash, head, table.next(head), isCommit);
  dismiss(table, stripe);
  retire(table, stripe, head);
}

/** Removes a linked record that was not found by its key. */
export function drop(table: Table, head: EntryIndex): void {
  loadStart(table, head, USUAL_KEY_END);
  remove(table, head);
}

function retire(table: Table, stripe: number, head: EntryIndex): void {
  account(table, stripe, tallyOf(incoming, recordBytes(table, head)), -1);
  endPieces(table, head);
}

function account(table: Table, stripe: number, tally: Tally, sign: 1 | -1): void {
  table.add(stripe + Stripe.PlainBytes, sign * tally.plainBytes);
  table.add(stripe + Stripe.StoredBytes, sign * tally.storedBytes);
  table.add(stripe + Stripe.SamePages, sign * tally.samePages);
  table.add(stripe + Stripe.HugePages, sign * tally.hugePages);
}

/** What a stripe's counters say that its records add up to. */
export function accountOf(table: Table, stripe: number): Tally {
  return {
    plainBytes: table.get(stripe + Stripe.PlainBytes),
    storedBytes: table.get(stripe + Stripe.StoredBytes),
    samePages: table.get(stripe + Stripe.SamePages),
    hugePages: table.get(stripe + Stripe.HugePages),
  };
}
