/**
 * One load for all callers in all threads. The thread that stores a marker for the key runs the load, and its other
 * callers join that flight. Other threads watch the marker, and look again when it has gone or its thread has.
 */
import type { Signal } from '../../arguments.js';
import { show, ZsmallocError } from '../../errors.js';
import { after, now } from '../../platform/clock.js';
import { Found } from '../calls/read.js';
import { Action, type Expected, Outcome } from '../calls/store.js';
import { toValueBytes } from '../records/value.js';
import { bellOf } from '../table/buckets.js';
import { type Marker, markerBytes, markerOf } from '../table/markers.js';
import type { Table } from '../table/table.js';
import { type Access, expiryAfter } from './access.js';

/** What a load made, encoded. `undefined` is a load that found nothing, and `AGAIN` says to look in the cache again. */
export type Loaded = Uint8Array<ArrayBuffer> | undefined | typeof AGAIN;
export const AGAIN: unique symbol = Symbol('again');

export interface Order {
  readonly key: string;
  /** Runs the user's function, and encodes its result. */
  readonly load: () => Promise<Uint8Array | string | undefined>;
  readonly ttlMs: number;
  readonly signal: Signal | undefined;
}

const PROBE_EVERY_MS = 100;

/** What several callers of one thread wait for. It is given up when all of them have aborted. */
class Wait {
  readonly access: Access;
  readonly promise: Promise<Loaded>;
  resolve!: (loaded: Loaded) => void;
  reject!: (error: unknown) => void;
  giveUp: () => void = (): void => {};
  /** While the user's function has not yet returned its promise. */
  isStarting: boolean = false;
  #callers: number = 0;

  constructor(access: Access) {
    this.access = access;
    this.promise = new Promise((resolve, reject): void => void ([this.resolve, this.reject] = [resolve, reject]));
  }

  join(signal: Signal | undefined): Promise<Loaded> {
    this.#callers++;
    if (signal === undefined) return this.promise;
    return new Promise((resolve, reject): void => {
      const abort = (): void => {
        reject(signal.reason);
        if (--this.#callers === 0) this.giveUp();
      };
      signal.addEventListener('abort', abort, { once: true });
      void this.promise.then(resolve, reject).finally((): void => signal.removeEventListener('abort', abort));
    });
  }
}

/** A thread's flights and watches, by their markers. */
interface Waits {
  readonly byMarker: Map<string, Wait>;
  lastNumber: number;
}

const waitsByTable = new WeakMap<Table, Waits>();

function waitsOf({ table }: Access): Waits {
  const waits = waitsByTable.get(table) ?? { byMarker: new Map(), lastNumber: 0 };
  waitsByTable.set(table, waits);
  return waits;
}

const nameOf = ({ loader, number }: Marker): string => `${loader} ${number}`;

/** For a key that has no entry: starts its load, or waits for the one that `marker` names. */
export function awaitLoad(access: Access, order: Order, marker: Marker | undefined): Promise<Loaded> | typeof AGAIN {
  if (marker === undefined) return startFlight(access, order);
  const wait = waitsOf(access).byMarker.get(nameOf(marker));
  if (wait?.isStarting) {
    throw new ZsmallocError(
      'ERR_ZS_INVALID_ARGUMENT',
      `The load of key ${show(order.key)} fetches that same key, and would wait for itself.`,
    );
  }
  if (wait !== undefined) return wait.join(order.signal).then((loaded) => (countHit(access, loaded), loaded));
  if (marker.loader !== access.table.peers.id) return watch(access, order, marker);
  // An exception has left it behind.
  access.unmark(order.key, marker);
  return AGAIN;
}

function countHit({ table }: Access, loaded: Loaded): void {
  if (loaded instanceof Uint8Array) table.add(table.ownHits, 1);
}

function startFlight(access: Access, { key, load, ttlMs, signal }: Order): Promise<Loaded> | typeof AGAIN {
  const waits = waitsOf(access);
  const marker: Marker = { loader: access.table.peers.id, number: (waits.lastNumber = (waits.lastNumber + 1) | 0) };
  const nothing: Expected = { bytes: undefined, isMarker: false };
  if (access.change(key, Action.Mark, markerBytes(marker), 0, nothing) !== Outcome.Done) return AGAIN;
  const flight = new Wait(access);
  waits.byMarker.set(nameOf(marker), flight);
  const unmark = (): void => {
    try {
      access.unmark(key, marker);
    } catch {
      // A lock could not be had, and other threads wait for as long as the marker stands.
      after(PROBE_EVERY_MS, unmark);
    }
  };
  const abandon = (): void => void (waits.byMarker.delete(nameOf(marker)) && unmark());
  const land = (encoded: Uint8Array | string | undefined): void => {
    const bytes = encoded === undefined ? undefined : new Uint8Array(toValueBytes(encoded));
    // The marker is gone if the key was set or deleted meanwhile, and then this stores nothing.
    if (bytes !== undefined && waits.byMarker.has(nameOf(marker))) {
      access.set(key, bytes, expiryAfter(ttlMs), access.expectMarker(key, marker));
      waits.byMarker.delete(nameOf(marker));
    }
    abandon();
    flight.resolve(bytes);
  };
  flight.giveUp = (): void => (abandon(), flight.resolve(AGAIN));
  const joined = flight.join(signal);
  flight.isStarting = true;
  void load()
    .then(land)
    .catch((error: unknown): void => (abandon(), flight.reject(error)));
  flight.isStarting = false;
  return joined;
}

function watch(access: Access, { key, signal }: Order, marker: Marker): Promise<Loaded> {
  const { table } = access;
  const { byMarker } = waitsOf(access);
  const bell = bellOf(table, table.stripeOf(table.putKey(table.given, key).hash));
  const wait = new Wait(access);
  let interrupt: (() => void) | undefined;
  let probedAt = now();
  const end = (): void => {
    if (byMarker.get(nameOf(marker)) === wait) byMarker.delete(nameOf(marker));
    wait.resolve(AGAIN);
    interrupt?.();
  };
  const look = (timedOut: boolean): void => {
    if (byMarker.get(nameOf(marker)) !== wait) return;
    // Other keys of the stripe may ring so often that no nap ever ends.
    const isProbeDue = timedOut || now() - probedAt > PROBE_EVERY_MS;
    if (isProbeDue) probedAt = now();
    if (isProbeDue && table.peers.isGone(marker.loader)) access.unmark(key, marker);
    const heard = bell.listen();
    if (access.load(key) !== Found.Marker || nameOf(markerOf(table.found)) !== nameOf(marker)) return end();
    interrupt = bell.napAsync(heard, lookOrEnd);
  };
  const lookOrEnd = (timedOut: boolean): void => {
    try {
      look(timedOut);
    } catch (error) {
      // Callers of another `SharedCache` of this thread go on, if this one was detached.
      if (access.tenancy.isOpen) wait.reject(error);
      end();
    }
  };
  byMarker.set(nameOf(marker), wait);
  wait.giveUp = end;
  const joined = wait.join(signal);
  lookOrEnd(false);
  return joined;
}

/** Ends the loads and the watches of a `SharedCache` that is about to close. Their callers look again. */
export function giveUpLoads(access: Access): void {
  for (const wait of waitsByTable.get(access.table)?.byMarker.values() ?? []) if (wait.access === access) wait.giveUp();
}
