/**
 * Finds, links and unlinks records in the hash chains. The caller of everything here holds the stripe's lock. Each
 * change commits with the one store that links or unlinks a head.
 */
import type { ObjectNumber } from '../../extension/index.js';
import { storeRelease } from '../../platform/order.js';
import type { Tally } from '../../zram/mm-stat.js';
import type { CacheRecord } from '../records/record.js';
import { tallyOf } from '../records/value.js';
import { incrementCount, decrementCount } from './entry-count.js';
import { noteExpiry } from './deadline-tree.js';
import { invalidateMarkers } from './markers.js';
import { freePieces, holdsKey, copyRecordStart, publishPieces, recordBytes } from './pieces.js';
import { Usage, usageAfterUse } from './eviction-policy.js';
import { deadlineOf, isStale, keepAsStale } from './stale.js';
import { isDue, type Table } from './table.js';
import { Bucket, Node, Stripe, Tag } from './words.js';

/** Returns the head of the fresh record with the same key as `key`, or 0. */
export function find(table: Table, key: CacheRecord): ObjectNumber {
  const head = findFreshOrStale(table, key);
  return head !== 0 && isStale(table, head) ? 0 : head;
}

/** As `find`, but it also returns a stale record. One that has expired and is past any stale window is removed. */
export function findFreshOrStale(table: Table, key: CacheRecord): ObjectNumber {
  const bucket = table.bucketOf(key.hash);
  for (let head = table.first(bucket); head !== 0; head = table.next(head)) {
    if (table.hashOf(head) !== key.hash || !holdsKey(table, head, key)) continue;
    table.refreshHint(bucket);
    if (!isDue(deadlineOf(table, head)) || keepAsStale(table, head, Date.now())) return head;
    expire(table, head);
    return 0;
  }
  return 0;
}

export function isLinked(table: Table, hash: number, wanted: ObjectNumber): boolean {
  let head = table.first(table.bucketOf(hash));
  while (head !== 0 && head !== wanted) head = table.next(head);
  return head !== 0;
}

/**
 * Redirects the link that leads to `from`, so that it leads to `to`. If `from` is 0, that is the link at the chain's
 * end.
 */
function relink(table: Table, hash: number, from: ObjectNumber, to: ObjectNumber, isCommit: boolean): void {
  const bucket = table.bucketOf(hash);
  let before: ObjectNumber = 0;
  for (let head = table.first(bucket); head !== from; head = table.next(head)) before = head;
  // Clear the bit before unlinking, so that no thread's local copy stays valid after the record has gone. If the thread
  // dies here, the repair sets the bit again.
  if (from !== 0) table.setTag(from, table.tagOf(from) & ~Tag.Current);
  // This is the commit. It is a release store, so a lock-free reader that sees the link also sees the node that it
  // leads to.
  if (before === 0) storeRelease(table.buckets, bucket * Bucket.Words + Bucket.First, to);
  else storeRelease(table.nodes, before * Node.Words + Node.Next, to);
  if (isCommit) table.currentCall.committed = true;
  table.refreshHint(bucket);
}

/**
 * Links `head`, the draft of `record`, in place of `old`, or as a new record if `old` is 0. Returns false, having
 * changed nothing, if the cache already has `maxEntries` entries. `isByCaller` is false if the record is the result of a
 * load.
 */
export function insert(
  table: Table,
  head: ObjectNumber,
  record: CacheRecord,
  old: ObjectNumber,
  expiry: number,
  isByCaller: boolean,
): boolean {
  const hash = table.hashOf(head);
  const stripe = table.stripeOf(hash);
  const isNewKey = old === 0;
  table.setTag(head, (table.tagOf(head) & ~Tag.Expires) | Tag.Current | (expiry !== 0 ? Tag.Expires : 0));
  table.usage[head] = isNewKey ? Usage.New : usageAfterUse(table, old);
  if (isNewKey && !incrementCount(table, head)) return false;
  invalidateMarkers(table, record, isByCaller);
  if (expiry !== 0) {
    table.noteTagUsed(Tag.Expires);
    table.expiries[head] = expiry;
    noteExpiry(table, hash, expiry);
  }
  table.nodes[head * Node.Words + Node.Next] = old === 0 ? 0 : table.next(old);
  // If the thread dies after this, the stripe's repair frees whichever of the two records is not linked.
  publishPieces(table, head);
  relink(table, hash, old, head, true);
  addToTally(table, stripe, head, record, 1);
  if (old !== 0) freeRecord(table, stripe, old);
  return true;
}

/** Why a record is removed. */
export const enum Removal {
  /** The user asked for it, so the call counts as done once the record is unlinked. */
  Commit,
  /** The cache has `maxEntries` entries, and this thread is about to insert a key in its place. */
  ForInsert,
  Other,
}

/** Unlinks a record, and frees it. */
export function remove(table: Table, head: ObjectNumber, reason: Removal): void {
  const hash = table.hashOf(head);
  const stripe = table.stripeOf(hash);
  relink(table, hash, head, table.next(head), reason === Removal.Commit);
  decrementCount(table, stripe, reason === Removal.ForInsert);
  freeRecord(table, stripe, head);
}

/** Removes a record that has expired. A stale one was counted as an expiration when it became stale. */
export function expire(table: Table, head: ObjectNumber): void {
  const wasStale = isStale(table, head);
  const stripe = table.stripeOf(table.hashOf(head));
  remove(table, head, Removal.Other);
  if (!wasStale) table.add(stripe + Stripe.Expirations, 1);
}

function freeRecord(table: Table, stripe: number, head: ObjectNumber): void {
  if (isStale(table, head)) table.words[stripe + Stripe.StaleCount]--;
  addToTally(table, stripe, head, undefined, -1);
  freePieces(table, head);
}

/**
 * Adds a record's sizes to its stripe's counters, or subtracts them. `record` is a private copy, if the caller has one.
 */
function addToTally(
  table: Table,
  stripe: number,
  head: ObjectNumber,
  record: CacheRecord | undefined,
  sign: 1 | -1,
): void {
  const rawStart = 8 * ((table.tagOf(head) >> Tag.RawStartShift) & Tag.RawStartMask);
  if (rawStart !== 0) {
    const bytes = sign * (table.objects.sizeOf(head) - rawStart);
    table.add(stripe + Stripe.PlainBytes, bytes);
    table.add(stripe + Stripe.StoredBytes, bytes);
    return;
  }
  const tally = tallyOf(record ?? copyRecordStart(table, head, table.temporary), recordBytes(table, head));
  table.add(stripe + Stripe.PlainBytes, sign * tally.plainBytes);
  table.add(stripe + Stripe.StoredBytes, sign * tally.storedBytes);
  table.words[stripe + Stripe.SamePages] += sign * tally.samePages;
  table.words[stripe + Stripe.HugePages] += sign * tally.hugePages;
  if (sign > 0) table.add(stripe + Stripe.HugePagesEver, tally.hugePages);
}

/** Returns the sizes of a stripe's records, as its counters have them. */
export function tallyOfStripe(table: Table, stripe: number): Tally {
  return {
    plainBytes: table.get(stripe + Stripe.PlainBytes),
    storedBytes: table.get(stripe + Stripe.StoredBytes),
    samePages: table.words[stripe + Stripe.SamePages],
    hugePages: table.words[stripe + Stripe.HugePages],
  };
}
