/**
 * The hash chains. The caller of everything here holds the stripe's lock. Each change commits with the one store
 * that links or unlinks a head.
 */
import type { ObjectNumber } from '../../kit/index.js';
import type { Tally } from '../../zram/mm-stat.js';
import { hasKey, keyEnd } from '../records/key.js';
import type { CacheRecord } from '../records/record.js';
import { tallyOf } from '../records/value.js';
import { admit, dismiss, noteExpiry } from './census.js';
import { endPieces, loadRecord, loadStart, publishPieces, recordBytes } from './pieces.js';
import { isDue, type Table } from './table.js';
import { Bucket, Node, Stripe, Tag } from './words.js';

/** The clock hand takes one from a record's heat each time it passes, and evicts a record that has none. */
export const enum Heat {
  New = 1,
  Used = 2,
}

/** The head of the record that has the key of `key`, or 0. It loads that record into `into`: whole, or else its start. */
export function find(table: Table, key: CacheRecord, into: CacheRecord, whole: boolean): ObjectNumber {
  const bucket = table.bucketOf(key.hash);
  for (let head = table.first(bucket); head !== 0; head = table.next(head)) {
    if (table.hashOf(head) !== key.hash) continue;
    if (whole) loadRecord(table, head, into);
    else loadStart(table, head, into, keyEnd(key));
    if (!hasKey(into.view, 0, key)) continue;
    table.refreshHint(bucket);
    if (!isDue(table.expiryOf(head))) return head;
    remove(table, head, into, false);
    table.add(table.stripeOf(key.hash) + Stripe.Expirations, 1);
    return 0;
  }
  return 0;
}

export function isLinked(table: Table, hash: number, wanted: ObjectNumber): boolean {
  let head = table.first(table.bucketOf(hash));
  while (head !== 0 && head !== wanted) head = table.next(head);
  return head !== 0;
}

/** Points the link that leads to `from` at `to`. With `from` 0, that is the end of the bucket's chain. */
function relink(table: Table, hash: number, from: ObjectNumber, to: ObjectNumber, isCommit: boolean): void {
  const bucket = table.bucketOf(hash);
  let before: ObjectNumber = 0;
  for (let head = table.first(bucket); head !== from; head = table.next(head)) before = head;
  // Atomic, so that a reader with no lock that finds the link also finds the node behind it written.
  if (before === 0) Atomics.store(table.buckets, bucket * Bucket.Words + Bucket.First, to);
  else Atomics.store(table.nodes, before * Node.Words + Node.Next, to);
  if (isCommit) table.call.committed = true;
  table.refreshHint(bucket);
}

/**
 * Links `head`, the draft of `record`, in place of `old`, whose start is in `oldStart`, or as a new record if
 * that is 0. Returns false, having changed nothing, if the cache may have no more records.
 */
export function insert(
  table: Table,
  head: ObjectNumber,
  record: CacheRecord,
  old: ObjectNumber,
  oldStart: CacheRecord,
  expiry: number,
): boolean {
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
  const tally = tallyOf(record, record.length);
  account(table, stripe, tally, 1);
  if (tally.hugePages > 0) table.add(stripe + Stripe.HugePagesEver, tally.hugePages);
  if (old !== 0) retire(table, stripe, old, oldStart);
  return true;
}

/** Removes a linked record, whose start is in `start`. `isCommit` says that this is the call's purpose. */
export function remove(table: Table, head: ObjectNumber, start: CacheRecord, isCommit: boolean): void {
  const hash = table.hashOf(head);
  const stripe = table.stripeOf(hash);
  relink(table, hash, head, table.next(head), isCommit);
  dismiss(table, stripe);
  retire(table, stripe, head, start);
}

/** Removes a linked record that was not found by its key. */
export function drop(table: Table, head: ObjectNumber): void {
  remove(table, head, loadStart(table, head, table.passing), false);
}

function retire(table: Table, stripe: number, head: ObjectNumber, start: CacheRecord): void {
  account(table, stripe, tallyOf(start, recordBytes(table, head)), -1);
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
