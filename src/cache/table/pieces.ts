/** Copies records between private memory and their pieces in the pool. */
import { corrupt } from '../../errors.js';
import { Generation, type ObjectNumber, type Reservation } from '../../extension/index.js';
import { hasKey, hasPrefix, keyEnd, keyEndOf } from '../records/key.js';
import { type CacheRecord, Field } from '../records/record.js';
import { flatLength, rawLength, valueStart, windowBytes } from '../records/value.js';
import type { Table } from './table.js';
import { LONG_PIECE_PAGES, Node, Tag, Top } from './words.js';

/**
 * A key's length is not known until its record is read. Most keys end before this offset, so one read is usually
 * enough.
 */
const USUAL_KEY_END = 96;

/** Returns the size of the piece of a record that ends at `end`. */
export function sizeOfPieceBefore({ pageSize, poolSettings }: Table, end: number): number {
  if (end <= pageSize) return end;
  const long = LONG_PIECE_PAGES * pageSize;
  return end % long === 0 && long <= poolSettings.maxObjectSize ? long : ((end - 1) % pageSize) + 1;
}

/**
 * Copies `size` bytes of `record`, from `start`, into a draft whose next piece is `next`. Returns 0 if another thread
 * has taken the reserved memory, in which case the caller reserves again.
 */
export function draftPiece(
  table: Table,
  record: CacheRecord,
  start: number,
  size: number,
  reservation: Reservation,
  next: ObjectNumber,
): ObjectNumber {
  const { objects, nodes } = table;
  const piece = objects.draft(reservation, record.viewOf(start, size));
  if (piece === 0) return 0;
  const generation = objects.generationOf(piece);
  const former = table.tagOf(piece);
  if (former !== 0 && generation >>> Generation.Shift <= former >>> Generation.Shift)
    Atomics.add(table.words, Top.GenerationWraps, 1);
  const isRaw = record.length <= table.pageSize && rawLength(record.view.getInt32(Field.ValueWord, true)) >= 0;
  const rawStart = isRaw && valueStart(record) <= 8 * Tag.RawStartMask ? valueStart(record) >> 3 : 0;
  const hasWindow = valueStart(record) > keyEnd(record);
  if (hasWindow) table.noteTagUsed(Tag.HasStaleWindow);
  // The hash is written before the piece is published, so that a stripe's repair can recognize every live piece of its
  // own.
  nodes[piece * Node.Words + Node.Hash] = record.hash;
  table.setTag(
    piece,
    generation |
      Tag.Piece |
      (start === 0 ? Tag.Head : 0) |
      (next ? Tag.Continued : 0) |
      (hasWindow ? Tag.HasStaleWindow : 0) |
      (rawStart << Tag.RawStartShift),
  );
  if (next !== 0) {
    table.noteTagUsed(Tag.Continued);
    table.pieces[piece] = next;
  }
  return piece;
}

/** Frees drafts that will not be published. */
export function discardPieces(table: Table, first: ObjectNumber): void {
  for (let piece = first; piece !== 0;) {
    const next = table.nextPiece(piece);
    table.objects.discard(piece);
    piece = next;
  }
}

/**
 * Makes a record's drafts live. Pieces become live, and are freed, only under their stripe's lock, which the callers of
 * this and all later functions hold.
 */
export function publishPieces(table: Table, head: ObjectNumber): void {
  for (let piece = head; piece !== 0; piece = table.nextPiece(piece)) table.objects.publish(piece);
}

export function freePieces(table: Table, head: ObjectNumber): void {
  for (let piece = head; piece !== 0;) {
    // Read the link first, because another thread may reuse the node as soon as the object is freed.
    const next = table.nextPiece(piece);
    table.objects.free(piece, table.tagOf(piece) & Generation.Mask);
    piece = next;
  }
}

export function recordBytes(table: Table, head: ObjectNumber): number {
  let bytes = 0;
  for (let piece = head; piece !== 0; piece = table.nextPiece(piece)) bytes += table.objects.sizeOf(piece);
  return bytes;
}

export function copyRecord(table: Table, head: ObjectNumber, into: CacheRecord): CacheRecord {
  noteOrigin(table, head, into);
  into.length = 0;
  if (table.nextPiece(head) !== 0) into.reserve(recordBytes(table, head));
  for (let piece = head; piece !== 0; piece = table.nextPiece(piece))
    copyPiece(table, piece, table.objects.sizeOf(piece), into);
  return into;
}

/**
 * Copies a flat value from its pieces straight to `target`, if it fits, and returns its length. For a value of any other
 * form it returns -1.
 */
export function copyFlatValue(table: Table, head: ObjectNumber, target: Uint8Array): number {
  const { objects } = table;
  const headPin = pinPiece(table, head);
  // A head with a further piece fills at least a page, so its first words are contiguous.
  const { view, start } = objects.directView(head);
  const valueWord = view.getInt32(start + Field.ValueWord, true);
  const length = flatLength(valueWord);
  let skip = keyEndOf(view.getInt32(start + Field.KeyWord, true)) + windowBytes(valueWord) + Field.SummaryBytes;
  objects.unpin(head, headPin);
  if (length < 0 || length > target.length) return length;
  for (let piece = head, done = 0; piece !== 0; piece = table.nextPiece(piece)) {
    const size = objects.sizeOf(piece);
    const count = Math.min(size - skip, length - done);
    if (count > 0) {
      const held = pinPiece(table, piece);
      objects.copyOut(objects.locationOf(piece), skip, count, target, done);
      objects.unpin(piece, held);
      done += count;
    }
    skip = Math.max(0, skip - size);
  }
  return length;
}

function noteOrigin(table: Table, head: ObjectNumber, into: CacheRecord): void {
  into.head = head;
  into.tag = table.tagOf(head);
  into.expiry = table.expiryOf(head);
}

export function holdsKey(table: Table, head: ObjectNumber, key: CacheRecord): boolean {
  return testRecordStart(table, head, keyEnd(key), hasKey, key);
}

export function holdsPrefix(table: Table, head: ObjectNumber, prefix: string): boolean {
  return testRecordStart(table, head, Field.Key + 2 * prefix.length, hasPrefix, prefix);
}

/**
 * Runs `test` on the start of a record. The test reads at most `bytes`, and nothing past the key. If those bytes are
 * contiguous in the pool, they are read in place, and otherwise from a copy.
 */
function testRecordStart<A>(
  table: Table,
  head: ObjectNumber,
  bytes: number,
  test: (view: DataView, start: number, argument: A) => boolean,
  argument: A,
): boolean {
  const { objects } = table;
  const held = pinPiece(table, head);
  const { view, start, size, contiguous } = objects.directView(head);
  const isTogether = contiguous >= bytes || (contiguous === size && table.nextPiece(head) === 0);
  const result = isTogether && test(view, start, argument);
  objects.unpin(head, held);
  return isTogether ? result : test(copyRecordStart(table, head, table.temporary).view, 0, argument);
}

/** Copies enough of a record to read its key, its stale window and its sizes. `guess` is the offset at which the key probably ends. */
export function copyRecordStart(
  table: Table,
  head: ObjectNumber,
  into: CacheRecord,
  guess: number = USUAL_KEY_END,
): CacheRecord {
  const wanted = guess + Field.WindowBytes + Field.SummaryBytes;
  into.length = 0;
  for (let piece = head; piece !== 0 && into.length < wanted; piece = table.nextPiece(piece)) {
    copyPiece(table, piece, wanted - into.length, into);
  }
  return keyEnd(into) > guess ? copyRecordStart(table, head, into, keyEnd(into)) : into;
}

/** Pins a piece so that compaction cannot move it. The stripe's lock already keeps it from being freed. */
function pinPiece(table: Table, piece: ObjectNumber): number {
  const held = table.objects.pin(piece, table.tagOf(piece) & Generation.Mask);
  if (held !== 0) return held;
  throw corrupt(table.poolSettings.name, `the index leads to object ${piece}, which was freed through the pool`);
}

function copyPiece(table: Table, piece: ObjectNumber, most: number, into: CacheRecord): void {
  const { objects } = table;
  const held = pinPiece(table, piece);
  const length = Math.min(most, objects.sizeOf(piece));
  objects.copyOut(objects.locationOf(piece), 0, length, into.bytes, into.length);
  into.length += length;
  objects.unpin(piece, held);
}
