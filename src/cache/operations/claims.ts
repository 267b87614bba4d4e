/** Decides which thread loads a missing or stale key, and whether its result may be stored. All of it runs under the stripe's lock. */
import type { ObjectNumber } from '../../extension/index.js';
import type { CacheRecord } from '../records/record.js';
import type { StaleWindow } from '../records/value.js';
import { find, findFreshOrStale } from '../table/buckets.js';
import { countClears, isClearedSince } from '../table/clear-log.js';
import { recordUse } from '../table/eviction-policy.js';
import { addMarker, isOverdue, markersOf, NO_LOADER, removeMarker, takeMarker, writesWord } from '../table/markers.js';
import { copyRecord } from '../table/pieces.js';
import { isReloadPostponed, isStale, postponeReload, windowOf } from '../table/stale.js';
import type { Table } from '../table/table.js';
import { Marker, Stripe } from '../table/words.js';
import { Found } from './read.js';

const REMEMBER_ALIVE_MS = 10;

/** A load's right to store its result. */
export interface Claim {
  readonly key: string;
  /**
   * Identifies the load's marker. It is 0 if no marker was free. Then no other thread waits for the load, and `writes`
   * detects a change.
   */
  readonly ticket: number;
  /** The key's count of writes, and the count of deleted prefixes, when the load began. */
  readonly writes: number;
  readonly clears: number;
}

/** Another thread's load. */
export interface OtherLoad {
  readonly ticket: number;
  readonly loader: number;
}

/** A stale entry that the caller may use. If there is a claim, the caller must also reload the key. */
export interface StaleHit {
  readonly reload: Claim | undefined;
}

export interface ClaimRequest {
  readonly key: string;
  /** The claim of the load that this thread is already running for the key, if there is one. */
  readonly running: Claim | undefined;
  /** The ticket of the load that the caller has waited for, or 0. It waits for no other. */
  readonly awaited: number;
  readonly mayWait: boolean;
  /** How long after its expiry the caller accepts an entry. */
  readonly staleMs: number;
  readonly timeoutMs: number;
}

/** Returns the key's markers. It first removes any whose load has run out of time, or began before a prefix of the key was deleted. */
function currentMarkers(table: Table, record: CacheRecord, key: string): number[] {
  return markersOf(table, record).filter((at): boolean => {
    const isObsolete = isOverdue(table, at) || isClearedSince(table, key, table.markers[at + Marker.Clears]);
    if (isObsolete) removeMarker(table, table.stripeOf(record.hash), at);
    return !isObsolete;
  });
}

function findMarker(table: Table, record: CacheRecord, key: string, ticket: number): number | undefined {
  return currentMarkers(table, record, key).find((at) => table.markers[at + Marker.Ticket] === ticket);
}

/** Whether nothing has set, deleted or cleared the key since the claim was made. */
export function isClaimValid(table: Table, record: CacheRecord, { key, ticket, writes, clears }: Claim): boolean {
  if (ticket !== 0) return findMarker(table, record, key, ticket) !== undefined;
  return table.words[writesWord(table, record.hash)] === writes && !isClearedSince(table, key, clears);
}

/** Copies a record to `table.found`, and counts a hit. */
function serve(table: Table, head: ObjectNumber): void {
  copyRecord(table, head, table.found);
  recordUse(table, head);
  table.add(table.stripeOf(table.input.hash) + Stripe.Hits, 1);
}

/**
 * Copies the key's entry to `table.found` and counts a hit, if it is fresh, or stale and recent enough for the caller.
 * Otherwise it returns `running` if that is still valid, or another thread's load to wait for, or else a new claim, which
 * counts as a miss. Here and below, `table.input` holds the key.
 */
export function readOrClaim(table: Table, request: ClaimRequest): Found.Record | StaleHit | Claim | OtherLoad {
  const { key, running, awaited } = request;
  const { markers, input: record } = table;
  const head = findFreshOrStale(table, record);
  if (head !== 0 && !isStale(table, head)) {
    serve(table, head);
    return Found.Record;
  }
  const window = head !== 0 && request.staleMs > 0 ? windowOf(table, head) : undefined;
  if (window !== undefined && Date.now() < window.expiry + request.staleMs) {
    serve(table, head);
    return { reload: claimReload(table, head, window, request) };
  }
  if (running !== undefined && isClaimValid(table, record, running)) return running;
  const at = awaited === 0 ? currentMarkers(table, record, key).at(0) : findMarker(table, record, key, awaited);
  const loader = otherLoaderAt(table, at);
  if (at !== undefined && loader !== undefined && request.mayWait)
    return { ticket: markers[at + Marker.Ticket], loader };
  table.add(table.stripeOf(record.hash) + Stripe.Misses, 1);
  return claim(table, loader === undefined ? at : undefined, request);
}

/** The other thread that a marker names. There is none if the loader died, or an exception in this thread left the marker behind. */
function otherLoaderAt({ markers, peers }: Table, at: number | undefined): number | undefined {
  const loader = at === undefined ? NO_LOADER : markers[at + Marker.Loader];
  return loader === NO_LOADER || loader === peers.id ? undefined : loader;
}

/** Claims the key with a new marker, or takes over an abandoned one. That keeps its ticket, so that its waiters keep waiting. */
function claim(table: Table, abandoned: number | undefined, { key, timeoutMs }: ClaimRequest): Claim {
  const clears = countClears(table);
  if (abandoned !== undefined) takeMarker(table, abandoned, timeoutMs);
  const ticket =
    abandoned === undefined
      ? addMarker(table, table.input, clears, timeoutMs)
      : table.markers[abandoned + Marker.Ticket];
  return { key, ticket, clears, writes: table.words[writesWord(table, table.input.hash)] };
}

/** Claims the reload of a stale record, unless one is running or has lately failed. */
function claimReload(table: Table, head: ObjectNumber, window: StaleWindow, request: ClaimRequest): Claim | undefined {
  const { key, running } = request;
  const { input: record } = table;
  if (isReloadPostponed(table, head, window)) return undefined;
  // A reload that has run out of time has failed, even if its own thread has not yet noticed.
  const hasTimedOut = markersOf(table, record).some((at) => isOverdue(table, at));
  const at = currentMarkers(table, record, key).at(0);
  if (hasTimedOut) return void postponeReload(table, head, window);
  if (running !== undefined && isClaimValid(table, record, running)) return undefined;
  const loader = otherLoaderAt(table, at);
  if (loader !== undefined && isAlive(table, loader)) return undefined;
  const reload = claim(table, at, request);
  // With no marker free, only a postponement keeps the other threads from reloading too.
  if (reload.ticket === 0) postponeReload(table, head, window);
  return reload;
}

/** Asking the system takes far longer than a hit, so the answer is remembered for a moment. */
function isAlive(table: Table, loader: number): boolean {
  const { liveLoaders } = table;
  if (Math.abs(Date.now() - table.liveLoadersSince) > REMEMBER_ALIVE_MS) {
    liveLoaders.clear();
    table.liveLoadersSince = Date.now();
  }
  if (!liveLoaders.has(loader) && table.peers.isGone(loader)) return false;
  liveLoaders.add(loader);
  return true;
}

/** Spaces out the reloads of the key, if it still has a stale record. */
export function noteFailedReload(table: Table): void {
  const head = findFreshOrStale(table, table.input);
  if (head !== 0 && isStale(table, head)) postponeReload(table, head, windowOf(table, head));
}

/** The thread that runs the load with this ticket, or `undefined` if there is nothing more to wait for. */
export function loaderOf(table: Table, { key, ticket }: Pick<Claim, 'key' | 'ticket'>): number | undefined {
  return find(table, table.input) === 0 ? otherLoaderAt(table, findMarker(table, table.input, key, ticket)) : undefined;
}

/** Removes the claim's marker, if the key still has it. */
export function releaseClaim(table: Table, { key, ticket }: Claim): void {
  const at = findMarker(table, table.input, key, ticket);
  if (at !== undefined) removeMarker(table, table.stripeOf(table.input.hash), at);
}

/** Runs one of the steps above for the key in `table.input`. The caller holds no lock. */
export function underLock<A, R>(table: Table, [step, argument]: readonly [(table: Table, argument: A) => R, A]): R {
  return table.locks.hold(table.stripeOf(table.input.hash), step, argument);
}
