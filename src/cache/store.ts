/** Changes one key: drafts its record with no lock held, then commits under the stripe's lock. */
import { show, ZsmallocError } from '../errors.js';
import { pageCount } from '../heap/pages.js';
import { tidy } from '../heap/thread-cache.js';
import { type EntryIndex, Header } from '../layout.js';
import { Deadline } from '../platform/clock.js';
import { locked } from '../sync/lock.js';
import { pause } from '../sync/seats.js';
import { enter } from '../upkeep/calls.js';
import { Top } from './annex.js';
import { find, insert, remove } from './buckets.js';
import { makeRoom, stock } from './eviction.js';
import { discardPieces, draftPiece } from './pieces.js';
import { incoming, outgoing, valueLength } from './record.js';
import { followRecoveries, recoverOthers } from './repair.js';
import type { Table } from './table.js';

/** A change to the key in `outgoing`. */
export interface Change {
  readonly hash: number;
  /** Whether `outgoing` has a value too. If not, the key is deleted. */
  readonly hasValue: boolean;
  readonly ttlMs: number;
  /** For `update`: the record that the key must still have, or `null` for none. Its expiry is kept. */
  readonly expected: Uint8Array | null | undefined;
  /** The drafted record. */
  head: EntryIndex;
  /** Whether drafting failed for want of handles, and not of pages. */
  lackedHandles: boolean;
}

export const enum Outcome {
  Done,
  /** There was nothing to delete. */
  Absent,
  /** The key does not have the expected record. */
  Stale,
  /** The cache has no pages or no entries to spare. */
  Full,
}

/** A `set` that finds all the memory held gives up once it has stood still through this many waits. */
const MOST_QUIET_WAITS = 40;
const LONGEST_WAIT_MS = 20;

export function apply(table: Table, change: Change): Outcome {
  const { heap } = table;
  if (change.hasValue) refuseOversize(table);
  table.committed = false;
  let outcome: Outcome;
  try {
    heap.unfinished++;
    followRecoveries(table);
    outcome = attempt(table, change);
    if (outcome === Outcome.Full && isCrowded(table)) outcome = persist(table, change);
    tidy(heap);
    outgoing.shrink();
    incoming.shrink();
    heap.unfinished--;
  } catch (error) {
    // Once the change is made the call must not fail. Later calls finish, or report why they cannot.
    if (table.committed as boolean) return Outcome.Done;
    // The drafts may be large, and this thread may not call again for long.
    if (error instanceof ZsmallocError) enter(heap);
    throw error;
  }
  if (outcome === Outcome.Full) throw full(table, change);
  return outcome;
}

/** An evicting cache is full only while other threads are in the midst of their own calls. */
function isCrowded(table: Table): boolean {
  return table.settings.evicts && table.threads.top > 1;
}

/** Tries again after random waits, so that one of several large writers gets all that it needs. */
function persist(table: Table, change: Change): Outcome {
  const { words } = table.heap;
  const deadline = new Deadline(table.lockTimeoutMs);
  let outcome = Outcome.Full;
  for (let quiet = 0; outcome === Outcome.Full && quiet < MOST_QUIET_WAITS && !deadline.isPast;) {
    const used = Atomics.load(words, Header.PagesUsed);
    for (let ms = Math.random() * LONGEST_WAIT_MS; ms > 0; ms--) pause(table.threads, deadline);
    quiet = Atomics.load(words, Header.PagesUsed) === used ? quiet + 1 : 0;
    outcome = attempt(table, change);
  }
  return outcome;
}

function attempt(table: Table, change: Change): Outcome {
  change.head = change.hasValue ? draftRecord(table, change) : 0;
  if (change.hasValue && change.head === 0) return Outcome.Full;
  const stripe = table.stripeOf(change.hash);
  let outcome = locked(table, stripe, commit, change);
  while (outcome === Outcome.Full && freeAnEntry(table)) outcome = locked(table, stripe, commit, change);
  if (outcome !== Outcome.Done) discardPieces(table, change.head);
  return outcome;
}

function freeAnEntry(table: Table): boolean {
  if (makeRoom(table)) return true;
  // A dead thread may have counted a record that it never linked.
  recoverOthers(table);
  return table.words[Top.Entries] < table.settings.maxEntries;
}

/** Returns the head, or 0 if there is no room. The last piece is made first, so each knows the next. */
function draftRecord(table: Table, change: Change): EntryIndex {
  const { heap, pageSize } = table;
  let piece: EntryIndex = 0;
  for (let start = (outgoing.length - 1) & -pageSize; start >= 0; start -= pageSize) {
    const size = Math.min(pageSize, outgoing.length - start);
    if (!stock(table, heap.classOfSize(size))) {
      change.lackedHandles = heap.spareCount === 0;
      discardPieces(table, piece);
      return 0;
    }
    piece = draftPiece(table, change.hash, start, size, piece);
  }
  return piece;
}

function commit(table: Table, { hash, head, ttlMs, expected }: Change): Outcome {
  const old = find(table, hash, expected !== undefined);
  if (expected !== undefined && !isExpected(old, expected)) return Outcome.Stale;
  if (head === 0) {
    if (old === 0) return Outcome.Absent;
    remove(table, old, true);
    return Outcome.Done;
  }
  const expiry = expected ? table.expiryOf(old) : ttlMs === Infinity ? 0 : Date.now() + ttlMs;
  return insert(table, head, old, expiry) ? Outcome.Done : Outcome.Full;
}

/** By its bytes and not by a version, which could wrap around while the user's function runs. */
function isExpected(old: EntryIndex, expected: Uint8Array | null): boolean {
  if (old === 0 || expected === null) return old === 0 && expected === null;
  if (incoming.length !== expected.length) return false;
  const { bytes } = incoming;
  for (let i = 0; i < expected.length; i++) if (bytes[i] !== expected[i]) return false;
  return true;
}

/** Refuses, before anything is evicted, a record that would not fit in the empty cache. */
function refuseOversize({ heap, pageSize, name }: Table): void {
  if (outgoing.length <= pageSize) return;
  const wholePages = Math.floor((outgoing.length - 1) / pageSize);
  const pages = wholePages + heap.classOfSize(outgoing.length - wholePages * pageSize).pagesPerZspage;
  if (pages <= pageCount(heap) && wholePages < heap.maxObjects) return;
  const error = new ZsmallocError(
    'ERR_ZS_TOO_LARGE',
    `A value of ${valueLength(outgoing)} bytes needs ${pages} pages and ${wholePages + 1} objects, and cache ` +
      `${show(name)} has ${pageCount(heap)} and ${heap.maxObjects}. Raise capacity or maxObjects.`,
  );
  outgoing.shrink();
  throw error;
}

function full({ heap, words, settings, name }: Table, { lackedHandles }: Change): ZsmallocError {
  let lack =
    `${heap.words[Header.PagesUsed]} of its ${pageCount(heap)} pages are in use, and an old value stays until the ` +
    'new one is stored. Raise capacity';
  if (words[Top.Entries] >= settings.maxEntries)
    lack = `it has all of its ${settings.maxEntries} entries. Raise maxEntries`;
  else if (lackedHandles) lack = `all ${heap.maxObjects} of its objects are taken. Raise maxObjects`;
  const wayOut = settings.evicts
    ? 'or try again when other threads hold less'
    : "delete entries, or use whenFull: 'evict'";
  return new ZsmallocError(
    'ERR_ZS_OUT_OF_MEMORY',
    `Cache ${show(name)} has no room for an entry of ${outgoing.length} bytes: ${lack}, ${wayOut}.`,
  );
}
