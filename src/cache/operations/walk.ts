/**
 * Visits all records with a prefix, holding one stripe's lock at a time, and briefly. A visit does not count as a use.
 */
import type { ObjectNumber } from '../../extension/index.js';
import { hasPrefix, keyOf } from '../records/key.js';
import { Field } from '../records/record.js';
import { expire, Removal, remove } from '../table/buckets.js';
import { loadEventOf } from '../table/markers.js';
import { holdsPrefix, copyRecord, copyRecordStart, recordBytes } from '../table/pieces.js';
import { isDue, type Table } from '../table/table.js';
import { Stripe } from '../table/words.js';

/** A step that copies records releases the lock after the bucket in which it reaches this many bytes. */
const BYTES_PER_HOLD = 128 * 1024;

/** A walk skips a stripe in which all of these words are 0. */
const WORDS_IN_USE = [Stripe.Lock, Stripe.Markers, Stripe.Count];

/** A walk's position. A key never changes its bucket, so a key that is present throughout is visited exactly once. */
export interface Cursor {
  readonly prefix: string;
  bucket: number;
}

/** Runs `step` under the lock of the cursor's stripe. Returns `undefined` at the walk's end. */
export function advance<T>(
  table: Table,
  { cursor, step }: { cursor: Cursor; step: (table: Table, cursor: Cursor) => T },
): T | undefined {
  for (; cursor.bucket < table.layout.bucketCount; cursor.bucket = endOfStripe(table, cursor)) {
    const stripe = stripeOf(table, cursor);
    // The order of these loads matters. A load that took the lock before the prefix was logged either still holds it,
    // or has already counted its entry.
    const isEmpty = WORDS_IN_USE.every((word) => Atomics.load(table.words, stripe + word) === 0);
    if (!isEmpty) return table.locks.hold(stripe, step, cursor);
  }
  return undefined;
}

function stripeOf(table: Table, { bucket }: Cursor): number {
  return table.stripeAt(Math.floor(bucket / table.bucketsPerStripe));
}

function endOfStripe(table: Table, cursor: Cursor): number {
  return table.firstBucket(stripeOf(table, cursor)) + table.bucketsPerStripe;
}

/** Returns the heads with the prefix from the cursor to the stripe's end, and moves the cursor there. */
function headsWithPrefix(table: Table, cursor: Cursor): ObjectNumber[] {
  const end = endOfStripe(table, cursor);
  const { prefix } = cursor;
  const likely = table.objects.prefilter(
    table.headsIn(cursor.bucket, end),
    Field.Key + 2 * prefix.length,
    hasPrefix,
    prefix,
  );
  cursor.bucket = end;
  return prefix === '' ? likely : likely.filter((head) => holdsPrefix(table, head, prefix));
}

function unexpiredHeads(table: Table, cursor: Cursor): ObjectNumber[] {
  return headsWithPrefix(table, cursor).filter((head) => !isDue(table.expiryOf(head)));
}

export function listKeys(table: Table, cursor: Cursor): string[] {
  return unexpiredHeads(table, cursor).map((head) => keyOf(copyRecordStart(table, head, table.temporary)));
}

/** Returns how many entries it removed. */
export function removeAll(table: Table, cursor: Cursor): number {
  let count = 0;
  // Wake the threads that wait for a load, so that they check again and find the prefix in the log.
  loadEventOf(table, stripeOf(table, cursor)).notify();
  for (const head of headsWithPrefix(table, cursor)) {
    if (isDue(table.expiryOf(head))) {
      expire(table, head);
      continue;
    }
    count++;
    remove(table, head, Removal.Other);
  }
  return count;
}

export interface Copy {
  /** A whole record. */
  readonly bytes: Uint8Array;
  readonly expiry: number;
}

export function copyRecords(table: Table, cursor: Cursor): Copy[] {
  const heads = unexpiredHeads(table, cursor);
  const bucketOf = (i: number): number => table.bucketOf(table.hashOf(heads[i]));
  let [count, total] = [0, 0];
  while (count < heads.length && (total < BYTES_PER_HOLD || bucketOf(count) === bucketOf(count - 1)))
    total += recordBytes(table, heads[count++]);
  if (count < heads.length) cursor.bucket = bucketOf(count);
  const memory = new ArrayBuffer(total);
  let used = 0;
  const copies = heads.slice(0, count).map((head): Copy => {
    const record = copyRecord(table, head, table.temporary);
    const bytes = new Uint8Array(memory, used, record.length);
    bytes.set(record.viewOf(0, record.length));
    used += record.length;
    return { bytes, expiry: record.expiry };
  });
  table.temporary.releaseLargeBuffer();
  return copies;
}
