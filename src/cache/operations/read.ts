/**
 * Looks a key up. A hit on a record of one piece takes no lock. Every other case takes the stripe's lock.
 *
 * With no lock the chains may change during the search, so the head that it finds is only a candidate. Pinning it
 * proves that it is live, and pairs with its `publish`. A second search then proves that it was linked while pinned. A
 * live record never changes, so at that moment the key had this value.
 */
import { Generation, type ObjectNumber } from '../../extension/index.js';
import { hasKey } from '../records/key.js';
import { type CacheRecord, Field } from '../records/record.js';
import { decodeShortString, rawLength, windowBytes } from '../records/value.js';
import { find } from '../table/buckets.js';
import { copyFlatValue, copyRecord } from '../table/pieces.js';
import { recordUse } from '../table/eviction-policy.js';
import { isDue, type Table } from '../table/table.js';
import { Stripe, Tag } from '../table/words.js';

/**
 * A lock-free search stops after this many steps, since a chain that is changing could lead anywhere, even in a circle.
 */
const MOST_STEPS = 8;
/** Up to this many bytes, a loop over words copies faster than making a view and calling `set`. */
const BY_WORDS_UP_TO = 192;
const CHECKED_TAG_BITS = Generation.Mask | Tag.Piece | Tag.Head | Tag.Continued | Tag.Current;

export interface Query {
  readonly key: CacheRecord;
  /** Receives a copy of the record that is found. */
  readonly into: CacheRecord;
  /** If this is set, a long uncompressed value goes straight here instead. */
  readonly target?: Target;
}

/** Where a value can go without first being copied to a scratch record: into these bytes, or into a string. */
export type Target = Uint8Array | typeof AS_TEXT | undefined;
export const AS_TEXT: unique symbol = Symbol('as text');

/**
 * How a lookup ended. A lookup may instead return the value as a string, or the length of a value that is in the target
 * if it fits.
 */
export const enum Found {
  Nothing = -1,
  Record = -2,
  NeedsLock = -3,
}

/** Looks a key up under its stripe's lock, and counts a hit or a miss. */
export function read(table: Table, query: Query): Found | number {
  return table.locks.hold(table.stripeOf(query.key.hash), lookUp, query);
}

/** As `read`, but it counts only a use for eviction, and no hit or miss. */
export function readForUpdate(table: Table, query: Query): Found {
  return table.locks.hold(table.stripeOf(query.key.hash), copyIfPresent, query);
}

/** When a key expires: 0 for never, and `undefined` if it is absent. It counts nothing. */
export function expiryOfKey(table: Table, key: CacheRecord): number | undefined {
  return table.locks.hold(table.stripeOf(key.hash), findExpiry, key);
}

function findExpiry(table: Table, key: CacheRecord): number | undefined {
  const head = find(table, key);
  return head === 0 ? undefined : table.expiryOf(head);
}

function lookUp(table: Table, { key, into, target }: Query): Found | number {
  const head = find(table, key);
  table.add(table.stripeOf(key.hash) + (head !== 0 ? Stripe.Hits : Stripe.Misses), 1);
  if (head === 0) return Found.Nothing;
  recordUse(table, head);
  const length = typeof target === 'object' && table.nextPiece(head) !== 0 ? copyFlatValue(table, head, target) : -1;
  if (length >= 0) return length;
  copyRecord(table, head, into);
  return Found.Record;
}

function copyIfPresent(table: Table, { key, into }: Query): Found {
  const head = find(table, key);
  if (head === 0) return Found.Nothing;
  copyRecord(table, head, into);
  recordUse(table, head);
  return Found.Record;
}

function findCandidate(table: Table, bucket: number, hash: number): ObjectNumber {
  let head = table.first(bucket);
  for (let steps = 0; head !== 0 && steps < MOST_STEPS; steps++, head = table.next(head)) {
    if (table.hashOf(head) === hash) return head;
  }
  return 0;
}

/**
 * Tries a lookup with no lock, after `ThreadContext.enter`, and counts the hit if there is one. The value goes straight
 * to `target` where that is possible, and otherwise the record goes to `into`.
 */
export function readWithoutLock(
  table: Table,
  key: CacheRecord,
  into: CacheRecord,
  target: Target,
): Found | number | string {
  const { objects } = table;
  const bucket = table.bucketOf(key.hash);
  const head = findCandidate(table, bucket, key.hash);
  const generation = table.tagOf(head) & Generation.Mask;
  const held = head === 0 ? 0 : objects.pinOutsideCall(head, generation);
  if (held === 0) return Found.NeedsLock;
  into.head = head;
  into.tag = table.tagOf(head);
  into.expiry = table.expiryOf(head);
  const isCurrent =
    (into.tag & CHECKED_TAG_BITS) === (generation | Tag.Piece | Tag.Head | Tag.Current) &&
    findCandidate(table, bucket, key.hash) === head;
  const result = isCurrent && !isDue(into.expiry) ? copyFromSlot(table, head, key, into, target) : Found.NeedsLock;
  objects.unpinOutsideCall(head, held);
  if (typeof result === 'number' && result === Found.NeedsLock) return result;
  countHit(table, head);
  table.refreshHint(bucket);
  return result;
}

export function countHit(table: Table, head: ObjectNumber): void {
  recordUse(table, head);
  table.add(table.ownHits, 1);
}

function copyFromSlot(
  table: Table,
  head: ObjectNumber,
  key: CacheRecord,
  into: CacheRecord,
  target: Target,
): Found | number | string {
  const { objects } = table;
  const { location, view, start, size, contiguous } = objects.directView(head);
  if (contiguous < key.length || !hasKey(view, start, key)) return Found.NeedsLock;
  if (target !== undefined && contiguous === size) {
    const word = view.getInt32(start + Field.ValueWord, true);
    const length = rawLength(word);
    const offset = key.length + windowBytes(word);
    const isRaw = length === size - offset;
    if (target === AS_TEXT) {
      const text = isRaw
        ? objects.decode(location, offset, length)
        : decodeShortString(word, view, start + offset, start + size, table);
      if (text !== undefined) return text;
    } else if (isRaw && length <= target.length) {
      objects.copyOut(location, offset, length, target, 0);
      return length;
    }
  }
  if (contiguous === size && size <= BY_WORDS_UP_TO) {
    const copy = into.view;
    // Slots are a multiple of 16 bytes long, so reading up to 7 bytes past the record is safe.
    for (let at = 0; at < size; at += 8) {
      copy.setInt32(at, view.getInt32(start + at, true), true);
      copy.setInt32(at + 4, view.getInt32(start + at + 4, true), true);
    }
  } else {
    objects.copyOut(location, 0, size, into.bytes, 0);
  }
  into.length = size;
  return Found.Record;
}
