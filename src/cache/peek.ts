/**
 * A hit with no lock, for a record of one piece. It gives no other verdict: whatever it is unsure of
 * goes to `lookUp`, under the stripe's lock.
 *
 * The chains may change during the walk, so the head that it finds is only a guess. The pin proves that
 * the head is live, and pairs with its `publish`; a second walk then proves that it was linked while
 * pinned. A live record never changes, so that is a moment at which the key had this value.
 */
import { pinnedSize } from '../heap/access.js';
import { copyOut, firstPart } from '../heap/copy.js';
import { Window } from '../heap/heap.js';
import { locate, pin, Pinned, unpin } from '../heap/pins.js';
import { type EntryIndex, type Location, State } from '../layout.js';
import { Tag } from './annex.js';
import { Heat } from './buckets.js';
import { Field, incoming, outgoing, rawLength } from './record.js';
import { isDue, type Table } from './table.js';

/** A chain that is changing could lead anywhere, even round in a circle. */
const MOST_STEPS = 8;

export const enum Peeked {
  Unsure = -1,
  /** The record is in `incoming`. Any other result is the length of a value that is in the target. */
  Loaded = -2,
}

function guess(table: Table, hash: number): EntryIndex {
  let head = table.first(table.bucketOf(hash));
  for (let steps = 0; head !== 0 && steps < MOST_STEPS; steps++, head = table.next(head)) {
    if (table.hashOf(head) === hash) return head;
  }
  return 0;
}

/** Looks for the key in `outgoing`. A value that is stored raw goes straight to `target`, if it fits. */
export function peek(table: Table, hash: number, target: Uint8Array | undefined): number {
  const { heap } = table;
  const head = guess(table, hash);
  const generation = table.tagOf(head) & State.GenerationMask;
  const held = pin(heap, head, generation);
  if (held === Pinned.No) return Peeked.Unsure;
  const isCurrent =
    (table.tagOf(head) & ~Tag.Expires) === (generation | Tag.Piece | Tag.Head) && guess(table, hash) === head;
  const result =
    isCurrent && !isDue(table.expiryOf(head))
      ? take(table, locate(heap, head), pinnedSize(heap, head), target)
      : Peeked.Unsure;
  try {
    heap.unfinished++;
    unpin(heap, head, held);
    if (result !== Peeked.Unsure) countHit(table, hash, head);
    heap.unfinished--;
  } catch (error) {
    // The target may be filled, and then the call must not fail. The next call finishes.
    if (result < 0) throw error;
  }
  return result;
}

function countHit(table: Table, hash: number, head: EntryIndex): void {
  if (table.heat[head] !== Heat.Used) table.heat[head] = Heat.Used;
  table.refreshHint(table.bucketOf(hash));
  table.add(table.ownHits, 1);
}

function take({ heap, views }: Table, location: Location, size: number, target: Uint8Array | undefined): number {
  const keyEnd = outgoing.length;
  const together = firstPart(heap, location, size);
  if (together < keyEnd) return Peeked.Unsure;
  const window = views[location >> Window.Shift];
  const start = (location & Window.Mask) << 4;
  for (let at: number = Field.KeyWord; at < keyEnd; at += 4) {
    if (window.getInt32(start + at, true) !== outgoing.view.getInt32(at, true)) return Peeked.Unsure;
  }
  const length = rawLength(window.getInt32(start + Field.ValueWord, true));
  if (target !== undefined && together === size && length === size - keyEnd && length <= target.length) {
    copyOut(heap, location, keyEnd, length, target, 0);
    return length;
  }
  copyOut(heap, location, 0, size, incoming.bytes, 0);
  incoming.length = size;
  return Peeked.Loaded;
}
