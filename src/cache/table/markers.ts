/**
 * Records which keys are being loaded, in a table of fixed size beside the index, so that a load takes no memory from
 * the entries. Each stripe has its own run of markers, and the caller of everything here holds that stripe's lock.
 * A marker is in use while its `Loader` word is not 0. That word is written last, so a death leaves nothing to repair.
 */
import { EventCount } from '../../extension/index.js';
import { hashOfKey } from '../records/hash.js';
import type { CacheRecord } from '../records/record.js';
import type { Table } from './table.js';
import { Marker, Stripe, Top } from './words.js';

/** The loader of a marker whose thread has died. No thread has this id. */
export const NO_LOADER: number = 1;

export function loadEventOf(table: Table, stripe: number): EventCount {
  return new EventCount(table.words, stripe + Stripe.EventCount);
}

/** The word that counts the sets and deletes of the keys with this hash, together with those of some other keys. */
export function writesWord(table: Table, hash: number): number {
  return table.stripeOf(hash) + Stripe.Writes + (hash & 7);
}

/** A number that changes when the key is set, loaded, deleted or cleared, and at other times too. It needs no lock. */
export function changeCount(table: Table, hash: number): number {
  const { words } = table;
  return (words[writesWord(table, hash)] + words[table.stripeOf(hash) + Stripe.LoadsStored] + words[Top.Clears]) | 0;
}

function firstMarker(table: Table, stripe: number): number {
  return table.numberOf(stripe) * table.layout.markersPerStripe * Marker.Words;
}

/** Returns the offsets of the stripe's markers that pass `test`. It looks no further than the last marker in use. */
function selectMarkers(table: Table, stripe: number, test: (at: number) => boolean): number[] {
  const found: number[] = [];
  const first = firstMarker(table, stripe);
  const end = first + table.words[stripe + Stripe.Markers] * Marker.Words;
  for (let at = first; at < end; at += Marker.Words) if (test(at)) found.push(at);
  return found;
}

/** A marker has no room for its key, so it knows the key by this hash and the index's: 64 bits in all. */
function secondHash(table: Table, key: CacheRecord): number {
  return hashOfKey(key, ~table.seedHigh, table.seedLow);
}

export function markersOf(table: Table, key: CacheRecord): number[] {
  const { markers } = table;
  return selectMarkers(
    table,
    table.stripeOf(key.hash),
    (at) =>
      markers[at + Marker.Hash] === key.hash &&
      markers[at + Marker.Loader] !== 0 &&
      markers[at + Marker.SecondHash] === secondHash(table, key),
  );
}

/** Adds a marker for a load by this thread. Returns its ticket, or 0 if all of the stripe's markers are in use. */
export function addMarker(table: Table, key: CacheRecord, clears: number, timeoutMs: number): number {
  const { markers, words } = table;
  const stripe = table.stripeOf(key.hash);
  const firstWith = (loader: number): number | undefined =>
    selectMarkers(table, stripe, (at) => markers[at + Marker.Loader] === loader)[0];
  let at = firstWith(0);
  if (at === undefined && words[stripe + Stripe.Markers] < table.layout.markersPerStripe)
    at = firstMarker(table, stripe) + words[stripe + Stripe.Markers]++ * Marker.Words;
  at ??= firstWith(NO_LOADER);
  if (at === undefined) return 0;
  const ticket = (words[stripe + Stripe.LastTicket] + 1) | 0 || 1;
  words[stripe + Stripe.LastTicket] = ticket;
  markers[at + Marker.Loader] = 0;
  markers[at + Marker.Hash] = key.hash;
  markers[at + Marker.SecondHash] = secondHash(table, key);
  markers[at + Marker.Ticket] = ticket;
  markers[at + Marker.Clears] = clears;
  takeMarker(table, at, timeoutMs);
  return ticket;
}

/** Makes this thread a marker's loader, for up to `timeoutMs`. */
export function takeMarker({ markers, peers }: Table, at: number, timeoutMs: number): void {
  markers[at + Marker.Deadline] = timeoutMs === Infinity ? 0 : Math.ceil(Date.now() + timeoutMs) | 0 || 1;
  markers[at + Marker.Loader] = peers.id;
}

/** Whether a load has run out of time. Other threads can tell this even while its own is blocked or stopped. */
export function isOverdue({ markers }: Table, at: number): boolean {
  const deadline = markers[at + Marker.Deadline];
  return deadline !== 0 && ((Date.now() - deadline) | 0) > 0;
}

export function removeMarker(table: Table, stripe: number, at: number): void {
  const { markers, words } = table;
  markers[at + Marker.Loader] = 0;
  const first = firstMarker(table, stripe);
  let count = words[stripe + Stripe.Markers];
  while (count > 0 && markers[first + (count - 1) * Marker.Words + Marker.Loader] === 0) count--;
  words[stripe + Stripe.Markers] = count;
  // A waiter calls `prepareWait` before it takes this lock to look, so it cannot miss this notification.
  loadEventOf(table, stripe).notify();
}

/**
 * Keeps every running load of the key from storing its result. This must come before the commit of a change: otherwise
 * a death between the two would let an older load overwrite the change. `isByCaller` is false if the change is itself a
 * load's result.
 */
export function invalidateMarkers(table: Table, key: CacheRecord, isByCaller: boolean): void {
  const stripe = table.stripeOf(key.hash);
  table.words[isByCaller ? writesWord(table, key.hash) : stripe + Stripe.LoadsStored]++;
  if (table.words[stripe + Stripe.Markers] > 0) for (const at of markersOf(table, key)) removeMarker(table, stripe, at);
}

/** Flags the markers of threads that are gone, so that the next caller of each key takes the load over. */
export function sweepMarkers(table: Table, stripe: number): void {
  const { markers } = table;
  const isAbandoned = (at: number): boolean =>
    markers[at + Marker.Loader] !== 0 &&
    markers[at + Marker.Loader] !== NO_LOADER &&
    table.peers.isGone(markers[at + Marker.Loader]);
  const orphans = selectMarkers(table, stripe, isAbandoned);
  for (const at of orphans) markers[at + Marker.Loader] = NO_LOADER;
  if (orphans.length > 0) loadEventOf(table, stripe).notify();
}
