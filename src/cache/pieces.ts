/** Moves records between a workspace and their pieces in the pool. */
import { corrupt } from '../errors.js';
import { pinnedSize } from '../heap/access.js';
import { copyIn, copyOut } from '../heap/copy.js';
import { draft, end, publish } from '../heap/objects.js';
import { locate, pin, Pinned, unpin } from '../heap/pins.js';
import { Entry, type EntryIndex, State } from '../layout.js';
import { Node, Tag } from './annex.js';
import { Field, incoming, keyEnd, outgoing } from './record.js';
import type { Table } from './table.js';

/** Drafts the piece of `outgoing` that starts at `start`, in front of `next`. Its class has an entry ready. */
export function draftPiece(table: Table, hash: number, start: number, size: number, next: EntryIndex): EntryIndex {
  const { heap, nodes } = table;
  const piece = draft(heap, heap.indexBySize[(size + 15) >> 4], size);
  copyIn(heap, locate(heap, piece), 0, outgoing.slice(start, size));
  const generation = heap.words[heap.entryRecord(piece) + Entry.State] & State.GenerationMask;
  // Before `publish`, so that a stripe's repair can tell any live piece that is its own.
  nodes[piece * Node.Words + Node.Hash] = hash;
  nodes[piece * Node.Words + Node.Tag] =
    generation | Tag.Piece | (start === 0 ? Tag.Head : 0) | (next ? Tag.Continued : 0);
  if (next !== 0) {
    table.noteUse(Tag.Continued);
    table.pieces[piece] = next;
  }
  return piece;
}

/** Ends drafts that will not be published. */
export function discardPieces(table: Table, first: EntryIndex): void {
  for (let piece = first; piece !== 0;) {
    const next = table.nextPiece(piece);
    unpin(table.heap, piece, Pinned.Directly);
    piece = next;
  }
}

/** Pieces become live, and end, only under their stripe's lock. The caller of all below holds it. */
export function publishPieces(table: Table, head: EntryIndex): void {
  for (let piece = head; piece !== 0; piece = table.nextPiece(piece)) publish(table.heap, piece);
}

export function endPieces(table: Table, head: EntryIndex): void {
  for (let piece = head; piece !== 0;) {
    // First, because another thread may have the node as soon as the object has ended.
    const next = table.nextPiece(piece);
    end(table.heap, piece, table.tagOf(piece) & State.GenerationMask);
    piece = next;
  }
}

export function recordBytes(table: Table, head: EntryIndex): number {
  let bytes = 0;
  for (let piece = head; piece !== 0; piece = table.nextPiece(piece)) bytes += pinnedSize(table.heap, piece);
  return bytes;
}

/** Loads a whole record into `incoming`. */
export function loadRecord(table: Table, head: EntryIndex): void {
  incoming.length = 0;
  if (table.nextPiece(head) !== 0) incoming.reserve(recordBytes(table, head));
  for (let piece = head; piece !== 0; piece = table.nextPiece(piece)) loadPiece(table, piece, table.pageSize);
}

/** Loads enough of a record for its key and its tally. `guess` is where the key is thought to end. */
export function loadStart(table: Table, head: EntryIndex, guess: number): void {
  const wanted = guess + Field.SummaryBytes;
  incoming.length = 0;
  for (let piece = head; piece !== 0 && incoming.length < wanted; piece = table.nextPiece(piece)) {
    loadPiece(table, piece, wanted - incoming.length);
  }
  if (keyEnd(incoming) > guess) loadStart(table, head, keyEnd(incoming));
}

function loadPiece(table: Table, piece: EntryIndex, most: number): void {
  const { heap } = table;
  // The lock keeps the piece alive. The pin keeps it from moving.
  const held = pin(heap, piece, table.tagOf(piece) & State.GenerationMask);
  if (held === Pinned.No)
    throw corrupt(table.name, `the index leads to object ${piece}, which was freed through the pool`);
  const length = Math.min(most, pinnedSize(heap, piece));
  copyOut(heap, locate(heap, piece), 0, length, incoming.bytes, incoming.length);
  incoming.length += length;
  unpin(heap, piece, held);
}
