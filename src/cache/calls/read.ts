/**
 * Looks a key up. A hit on a record of one piece takes no lock, and whatever that is unsure of takes the stripe's.
 *
 * The chains may change during the walk, so the head that it finds is only a guess. The pin proves that
 * the head is live, and pairs with its `publish`; a second walk then proves that it was linked while
 * pinned. A live record never changes, so that is a moment at which the key had this value.
 */
import { Generation, type ObjectNumber } from '../../kit/index.js';
import { hasKey } from '../records/key.js';
import { type CacheRecord, Field } from '../records/record.js';
import { rawLength } from '../records/value.js';
import { find, Heat } from '../table/buckets.js';
import { isDue, type Table } from '../table/table.js';
import { Stripe, Tag } from '../table/words.js';

/** A chain that is changing could lead anywhere, even round in a circle. */
const MOST_STEPS = 8;

export interface Query {
  readonly key: CacheRecord;
  /** Gets the record. */
  readonly into: CacheRecord;
  /** Gets the value instead, if that is stored raw and fits. */
  readonly target: Uint8Array | undefined;
}

/** Any other result is the length of a value that is in the target. */
export const enum Found {
  Nothing = -1,
  Record = -2,
  Unsure = -3,
}

/** Counts a hit or a miss. */
export function read(table: Table, query: Query): Found | number {
  const result = peek(table, query);
  return result !== Found.Unsure ? result : table.locks.hold(table.stripeOf(query.key.hash), lookUp, query);
}

/** Counts a use, but no hit and no miss. */
export function load(table: Table, query: Query): boolean {
  return table.locks.hold(table.stripeOf(query.key.hash), loadAndWarm, query);
}

export function contains(table: Table, key: CacheRecord): boolean {
  return table.locks.hold(table.stripeOf(key.hash), isPresent, key);
}

function isPresent(table: Table, key: CacheRecord): boolean {
  return find(table, key, table.passing, false) !== 0;
}

function lookUp(table: Table, query: Query): Found {
  const isHit = loadAndWarm(table, query);
  table.add(table.stripeOf(query.key.hash) + (isHit ? Stripe.Hits : Stripe.Misses), 1);
  return isHit ? Found.Record : Found.Nothing;
}

function loadAndWarm(table: Table, { key, into }: Query): boolean {
  const head = find(table, key, into, true);
  if (head !== 0) warm(table, head);
  return head !== 0;
}

function warm(table: Table, head: ObjectNumber): void {
  // Not written again, so that the cache line of a hot record stays shared.
  if (table.heat[head] !== Heat.Used) table.heat[head] = Heat.Used;
}

function guess(table: Table, hash: number): ObjectNumber {
  let head = table.first(table.bucketOf(hash));
  for (let steps = 0; head !== 0 && steps < MOST_STEPS; steps++, head = table.next(head)) {
    if (table.hashOf(head) === hash) return head;
  }
  return 0;
}

function peek(table: Table, query: Query): Found | number {
  const { objects } = table;
  const { hash } = query.key;
  const head = guess(table, hash);
  const generation = table.tagOf(head) & Generation.Mask;
  const held = objects.pin(head, generation);
  if (held === 0) return Found.Unsure;
  const isCurrent =
    (table.tagOf(head) & ~Tag.Expires) === (generation | Tag.Piece | Tag.Head) && guess(table, hash) === head;
  const result = isCurrent && !isDue(table.expiryOf(head)) ? take(table, head, query) : Found.Unsure;
  objects.unpin(head, held);
  if (result === Found.Unsure) return result;
  warm(table, head);
  table.refreshHint(table.bucketOf(hash));
  table.add(table.ownHits, 1);
  return result;
}

function take({ objects }: Table, head: ObjectNumber, { key, into, target }: Query): Found | number {
  const place = objects.placeOf(head);
  const size = objects.sizeOf(head);
  const together = objects.together(place, size);
  const view = objects.viewAt(place);
  const start = objects.startAt(place);
  if (together < key.length || !hasKey(view, start, key)) return Found.Unsure;
  const length = rawLength(view.getInt32(start + Field.ValueWord, true));
  if (target !== undefined && together === size && length === size - key.length && length <= target.length) {
    objects.copyOut(place, key.length, length, target, 0);
    return length;
  }
  objects.copyOut(place, 0, size, into.bytes, 0);
  into.length = size;
  return Found.Record;
}
