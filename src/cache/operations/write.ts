/**
 * Sets or deletes one key. It copies the new record into the pool with no lock held, and then commits under the
 * stripe's lock.
 */
import { show, ZsmallocError } from '../../errors.js';
import { NO_RESERVATION, type ObjectNumber } from '../../extension/index.js';
import { Deadline } from '../../platform/clock.js';
import { evictAhead, makeSpace, reserveOrEvict } from '../eviction/make-space.js';
import { NO_BYTES } from '../eviction/victims.js';
import type { CacheRecord } from '../records/record.js';
import { valueLength } from '../records/value.js';
import { find, findFreshOrStale, insert, Removal, remove } from '../table/buckets.js';
import { returnCredits } from '../table/entry-count.js';
import { changeCount, invalidateMarkers } from '../table/markers.js';
import { discardPieces, draftPiece, sizeOfPieceBefore, copyRecord } from '../table/pieces.js';
import { repairAfterRecovery, repairAndRecoverNow } from '../table/repair.js';
import { isStale } from '../table/stale.js';
import type { Table } from '../table/table.js';
import { Top } from '../table/words.js';
import { type Claim, isClaimValid } from './claims.js';

export const enum Action {
  Set,
  Delete,
}

/** What a key must still have for a change to be made. */
export interface Expected {
  /** The whole record that the key must have, or `undefined` if it must have none. */
  readonly bytes: Uint8Array | undefined;
  /** For the result of a load, the claim that must still be valid. */
  readonly claim: Claim | undefined;
  /**
   * The key's `changeCount` when the conditions above last held. While it is unchanged, early checks need not take the
   * lock.
   */
  changes: number;
}

export interface Change {
  readonly record: CacheRecord;
  readonly action: Action;
  /**
   * When the entry expires, or 0 for never. An `update` of an existing entry ignores this, and keeps the old expiry.
   */
  readonly expiry: number;
  readonly expected: Expected | undefined;
  /** The head of the record's drafts. */
  head: ObjectNumber;
}

export const enum Outcome {
  Done,
  /** There was nothing to delete. */
  Absent,
  /** The key does not have the expected record. */
  Conflict,
  /** This outcome and the later ones say that the cache is full: of entries, of objects, or of pages. */
  AtMaxEntries,
  OutOfHandles,
  OutOfPages,
}

/** A `set` that waits for memory gives up once the number of used pages has stayed the same through this many waits. */
const MOST_QUIET_WAITS = 40;
const LONGEST_WAIT_MS = 20;

/** Makes one change. It runs inside the call guard, so its drafts are freed if it throws. */
export function applyChange(table: Table, change: Change): Outcome {
  repairAfterRecovery(table);
  if (hasConflict(table, change)) return Outcome.Conflict;
  if (change.action !== Action.Delete) evictAhead(table, change.record.length);
  const outcome = draftAndCommit(table, change);
  // An evicting cache can be full only while other threads hold memory in unfinished calls, so waiting for them helps.
  const isContended = outcome >= Outcome.AtMaxEntries && table.settings.evicts && table.peers.topThreadSlot > 1;
  return isContended ? retryWithBackoff(table, change, outcome) : outcome;
}

/**
 * Whether the key is no longer as the change expects. This is checked before making room, so that a change that will
 * fail evicts nothing.
 */
function hasConflict(table: Table, { record, expected }: Change): boolean {
  if (expected === undefined) return false;
  const changes = changeCount(table, record.hash);
  if (changes === expected.changes) return false;
  expected.changes = changes;
  return !table.locks.hold(table.stripeOf(record.hash), isExpected, expected);
}

/** Tries again after random waits, so that one of several large writers gets all that it needs. */
function retryWithBackoff(table: Table, change: Change, first: Outcome): Outcome {
  const deadline = new Deadline(table.poolSettings.lockTimeoutMs);
  let outcome = first;
  for (let quiet = 0; outcome >= Outcome.AtMaxEntries && quiet < MOST_QUIET_WAITS && !deadline.isPast;) {
    const used = table.space.pagesUsed;
    for (let ms = Math.random() * LONGEST_WAIT_MS; ms > 0; ms--) table.peers.pause(deadline);
    quiet = table.space.pagesUsed === used ? quiet + 1 : 0;
    outcome = draftAndCommit(table, change);
  }
  return outcome;
}

function draftAndCommit(table: Table, change: Change): Outcome {
  change.head = 0;
  let outcome = change.action !== Action.Delete ? draftRecord(table, change) : Outcome.Done;
  if (outcome === Outcome.Done) {
    const stripe = table.stripeOf(change.record.hash);
    outcome = table.locks.hold(stripe, applyUnderLock, change);
    if (outcome === Outcome.AtMaxEntries) {
      while (outcome === Outcome.AtMaxEntries && freeAnEntry(table))
        outcome = table.locks.hold(stripe, applyUnderLock, change);
      // Another thread may have set the key meanwhile, so that the credit from the eviction was not needed.
      returnCredits(table);
    }
  }
  if (outcome !== Outcome.Done) discardPieces(table, change.head);
  else table.ownChanges[change.record.hash & 63]++;
  return outcome;
}

function freeAnEntry(table: Table): boolean {
  if (makeSpace(table, NO_BYTES)) return true;
  // A dead thread may have counted a record that it never linked, or left a credit behind.
  repairAndRecoverNow(table);
  return table.words[Top.Entries] < table.settings.maxEntries;
}

/**
 * Copies the record into drafts, last piece first, so that each can link to the next. `change.head` is always the
 * latest draft, so that the caller can free them if memory runs out.
 */
function draftRecord(table: Table, change: Change): Outcome {
  const { record } = change;
  for (let end = record.length; end > 0;) {
    if (hasConflict(table, change)) return Outcome.Conflict;
    const size = sizeOfPieceBefore(table, end);
    const reservation = reserveOrEvict(table, size, record.length);
    if (reservation === NO_RESERVATION) return table.space.isOutOfHandles ? Outcome.OutOfHandles : Outcome.OutOfPages;
    const piece = draftPiece(table, record, end - size, size, reservation, change.head);
    if (piece === 0) continue;
    change.head = piece;
    end -= size;
  }
  return Outcome.Done;
}

/** Links the drafts, or unlinks the key's record, if the key is as expected. The caller holds the stripe's lock. */
function applyUnderLock(table: Table, { record, action, head, expiry, expected }: Change): Outcome {
  const linked = findFreshOrStale(table, record);
  // A stale record counts as no entry, but it is replaced or removed like any other.
  const old = linked !== 0 && isStale(table, linked) ? 0 : linked;
  if (expected !== undefined && !matches(table, record, old, expected)) return Outcome.Conflict;
  if (action === Action.Delete) {
    invalidateMarkers(table, record, true);
    if (linked !== 0) remove(table, linked, old !== 0 ? Removal.Commit : Removal.Other);
    return old !== 0 ? Outcome.Done : Outcome.Absent;
  }
  const kept = expected !== undefined && old !== 0 ? table.expiryOf(old) : expiry;
  return insert(table, head, record, linked, kept, expected?.claim === undefined) ? Outcome.Done : Outcome.AtMaxEntries;
}

/** Whether the key in `table.input` is still as expected. The caller holds its stripe's lock. */
export function isExpected(table: Table, expected: Expected): boolean {
  return matches(table, table.input, find(table, table.input), expected);
}

/**
 * Compares the record's bytes. A version number would not do, since it could wrap around while the user's function
 * runs.
 */
function matches(table: Table, key: CacheRecord, old: ObjectNumber, { bytes: expected, claim }: Expected): boolean {
  if (claim !== undefined && !isClaimValid(table, key, claim)) return false;
  if (old === 0 || expected === undefined) return old === 0 && expected === undefined;
  const { bytes, length } = copyRecord(table, old, table.temporary);
  if (length !== expected.length) return false;
  for (let i = 0; i < length; i++) if (bytes[i] !== expected[i]) return false;
  return true;
}

/** Refuses, before anything is evicted, a record that would not fit in the empty cache. */
export function refuseOversize({ space, poolSettings, pageSize }: Table, record: CacheRecord): void {
  if (record.length <= pageSize) return;
  const wholePages = Math.floor((record.length - 1) / pageSize);
  const pages = wholePages + space.pagesFor(record.length - wholePages * pageSize);
  if (pages <= space.pages && wholePages < poolSettings.maxObjects) return;
  const lack =
    pages > space.pages
      ? `it has ${space.pages * pageSize} bytes for keys and values. Raise capacity or maxMemory, whichever you gave`
      : `it needs ${wholePages + 1} objects, and there are ${poolSettings.maxObjects}. Raise maxObjects`;
  throw new ZsmallocError(
    'ERR_ZS_TOO_LARGE',
    `A value of ${valueLength(record)} bytes can never fit in cache ${show(poolSettings.name)}: ${lack}.`,
  );
}

export function fullError(
  { space, poolSettings, settings }: Table,
  record: CacheRecord,
  outcome: Outcome,
): ZsmallocError {
  let lack =
    `${space.pagesUsed} of its ${space.pages} pages are in use, and an old value stays until the ` +
    'new one is stored. Raise capacity or maxMemory';
  if (outcome === Outcome.AtMaxEntries) lack = `it has all of its ${settings.maxEntries} entries. Raise maxEntries`;
  else if (outcome === Outcome.OutOfHandles)
    lack = `all ${poolSettings.maxObjects} of its objects are taken. Raise maxObjects`;
  const wayOut = settings.evicts
    ? 'or try again when other threads hold less'
    : "delete entries, or use whenFull: 'evict'";
  return new ZsmallocError(
    'ERR_ZS_OUT_OF_MEMORY',
    `Cache ${show(poolSettings.name)} has no room for an entry of ${record.length} bytes: ${lack}, ${wayOut}.`,
  );
}
