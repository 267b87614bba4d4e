/** Decides which thread loads a missing key, and whether its result may be stored. All of it runs under the stripe's lock. */
import type { CacheRecord } from '../records/record.js';
import { find } from '../table/buckets.js';
import { countClears, isClearedSince } from '../table/clear-log.js';
import { addMarker, markersOf, NO_LOADER, removeMarker, writesWord } from '../table/markers.js';
import type { Table } from '../table/table.js';
import { Marker, Stripe } from '../table/words.js';
import { Found, copyIfPresent } from './read.js';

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

export interface ClaimRequest {
  readonly key: string;
  /** The claim of the load that this thread is already running for the key, if there is one. */
  readonly running: Claim | undefined;
  /** The ticket of the load that the caller has waited for, or 0. It waits for no other. */
  readonly awaited: number;
}

/** Returns the key's markers. It first removes any whose load began before a prefix of the key was deleted. */
function currentMarkers(table: Table, record: CacheRecord, key: string): number[] {
  return markersOf(table, record).filter((at): boolean => {
    const isCleared = isClearedSince(table, key, table.markers[at + Marker.Clears]);
    if (isCleared) removeMarker(table, table.stripeOf(record.hash), at);
    return !isCleared;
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

/**
 * Copies the key's entry to `table.found` and counts a hit. If there is no entry, it returns `running` if that is still
 * valid, or another thread's load to wait for, or else a new claim, which counts as a miss. Here and below,
 * `table.input` holds the key.
 */
export function readOrClaim(table: Table, { key, running, awaited }: ClaimRequest): Found.Record | Claim | OtherLoad {
  const { markers, input: record } = table;
  const stripe = table.stripeOf(record.hash);
  if (copyIfPresent(table, { key: record, into: table.found }) === Found.Record) {
    table.add(stripe + Stripe.Hits, 1);
    return Found.Record;
  }
  if (running !== undefined && isClaimValid(table, record, running)) return running;
  const at = awaited === 0 ? currentMarkers(table, record, key).at(0) : findMarker(table, record, key, awaited);
  const clears = countClears(table);
  const ticket = at === undefined ? addMarker(table, record, clears) : markers[at + Marker.Ticket];
  if (at !== undefined) {
    const loader = markers[at + Marker.Loader];
    if (loader !== NO_LOADER && loader !== table.peers.id) return { ticket, loader };
    // The loader has died, or an exception in this thread left the marker behind. Take it over with the same ticket, so
    // that its waiters keep waiting.
    markers[at + Marker.Loader] = table.peers.id;
  }
  table.add(stripe + Stripe.Misses, 1);
  return { key, ticket, clears, writes: table.words[writesWord(table, record.hash)] };
}

/** The thread that runs the load with this ticket, or `undefined` if there is nothing more to wait for. */
export function loaderOf(table: Table, { key, ticket }: Pick<Claim, 'key' | 'ticket'>): number | undefined {
  const at = find(table, table.input) === 0 ? findMarker(table, table.input, key, ticket) : undefined;
  const loader = at === undefined ? NO_LOADER : table.markers[at + Marker.Loader];
  return loader === NO_LOADER || loader === table.peers.id ? undefined : loader;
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
