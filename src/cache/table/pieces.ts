/** Moves records between private memory and their pieces in the pool. */
import { corrupt } from '../../errors.js';
import { Generation, type ObjectNumber, type Stock } from '../../kit/index.js';
import { keyEnd } from '../records/key.js';
import { type CacheRecord, Field } from '../records/record.js';
import type { Table } from './table.js';
import { Node, Tag } from './words.js';

/** A key's length is not known before its record is loaded. Most keys end by here. */
const USUAL_KEY_END = 96;

/** Drafts the piece of `record` that starts at `start`, in front of `next`. Returns 0 as `Objects.draft` does. */
export function draftPiece(
  table: Table,
  record: CacheRecord,
  start: number,
  stock: Stock,
  next: ObjectNumber,
): ObjectNumber {
  const { objects, nodes } = table;
  const piece = objects.draft(stock, record.slice(start, Math.min(table.pageSize, record.length - start)));
  if (piece === 0) return 0;
  // Before `publish`, so that a stripe's repair can tell any live piece that is its own.
  nodes[piece * Node.Words + Node.Hash] = record.hash;
  nodes[piece * Node.Words + Node.Tag] =
    objects.generationOf(piece) | Tag.Piece | (start === 0 ? Tag.Head : 0) | (next ? Tag.Continued : 0);
  if (next !== 0) {
    table.noteUse(Tag.Continued);
    table.pieces[piece] = next;
  }
  return piece;
}

/** Ends drafts that will not be published. */
export function discardPieces(table: Table, first: ObjectNumber): void {
  for (let piece = first; piece !== 0;) {
    const next = table.nextPiece(piece);
    table.objects.discard(piece);
    piece = next;
  }
}

/** Pieces become live, and end, only under their stripe's lock. The caller of all below holds it. */
export function publishPieces(table: Table, head: ObjectNumber): void {
  for (let piece = head; piece !== 0; piece = table.nextPiece(piece)) table.objects.publish(piece);
}

export function endPieces(table: Table, head: ObjectNumber): void {
  for (let piece = head; piece !== 0;) {
    // First, because another thread may have the node as soon as the object has ended.
    const next = table.nextPiece(piece);
    table.objects.end(piece, table.tagOf(piece) & Generation.Mask);
    piece = next;
  }
}

export function recordBytes(table: Table, head: ObjectNumber): number {
  let bytes = 0;
  for (let piece = head; piece !== 0; piece = table.nextPiece(piece)) bytes += table.objects.sizeOf(piece);
  return bytes;
}

export function loadRecord(table: Table, head: ObjectNumber, into: CacheRecord): CacheRecord {
  into.length = 0;
  if (table.nextPiece(head) !== 0) into.reserve(recordBytes(table, head));
  for (let piece = head; piece !== 0; piece = table.nextPiece(piece)) loadPiece(table, piece, table.pageSize, into);
  return into;
}

/** Loads enough of a record for its key and its tally. `guess` is where the key is thought to end. */
export function loadStart(
  table: Table,
  head: ObjectNumber,
  into: CacheRecord,
  guess: number = USUAL_KEY_END,
): CacheRecord {
  const wanted = guess + Field.SummaryBytes;
  into.length = 0;
  for (let piece = head; piece !== 0 && into.length < wanted; piece = table.nextPiece(piece)) {
    loadPiece(table, piece, wanted - into.length, into);
  }
  return keyEnd(into) > guess ? loadStart(table, head, into, keyEnd(into)) : into;
}

function loadPiece(table: Table, piece: ObjectNumber, most: number, into: CacheRecord): void {
  const { objects } = table;
  // The lock keeps the piece alive. The pin keeps it from moving.
  const held = objects.pin(piece, table.tagOf(piece) & Generation.Mask);
  if (held === 0)
    throw corrupt(table.pool.name, `the index leads to object ${piece}, which was freed through the pool`);
  const length = Math.min(most, objects.sizeOf(piece));
  objects.copyOut(objects.placeOf(piece), 0, length, into.bytes, into.length);
  into.length += length;
  objects.unpin(piece, held);
}
