/**
 * Runs one load for all callers in all threads. The thread that claims a key runs the load, and its other callers join
 * that flight. Other threads watch its marker. A caller watches one marker at most, and then loads the key itself.
 */
import type { Signal } from '../../arguments.js';
import { show, ZsmallocError } from '../../errors.js';
import { onAbort } from '../../platform/abort.js';
import { after, now } from '../../platform/clock.js';
import { sharedText } from '../../platform/text.js';
import { type Claim, loaderOf, readOrClaim, releaseClaim, underLock } from '../operations/claims.js';
import { Found } from '../operations/read.js';
import { isExpected, type Expected } from '../operations/store.js';
import { loadEventOf, changeCount, sweepMarkers } from '../table/markers.js';
import { followRecoveries } from '../table/repair.js';
import type { Table } from '../table/table.js';
import { type Access, expiryAfter } from '../operations/access.js';

/** What a load made, encoded. `undefined` is a load that found nothing, and `AGAIN` says to look in the cache again. */
export type Loaded = Uint8Array<ArrayBuffer> | undefined | typeof AGAIN;
export const AGAIN: unique symbol = Symbol('again');

/** One call of `fetch`. */
export interface Order {
  readonly key: string;
  /** Runs the user's function, and encodes its result. Bytes are a copy that nothing else uses. */
  readonly load: () => Promise<Uint8Array<ArrayBuffer> | string | undefined>;
  readonly ttlMs: number;
  readonly signal: Signal | undefined;
  /** The ticket of the other thread's load that this call has waited for, or 0. */
  awaited: number;
}

const PROBE_EVERY_MS = 100;

interface Caller {
  readonly access: Access;
  readonly resolve: (loaded: Loaded) => void;
  readonly reject: (error: unknown) => void;
  readonly stopListening: () => void;
}

/** What several callers of one thread wait for. It keeps nothing of a caller that has left, and ends with the last. */
class Wait {
  readonly access: Access;
  /** While the user's function has not yet returned its promise. */
  isStarting: boolean = false;
  isOver: boolean = false;
  readonly #callers: Set<Caller> = new Set();
  readonly #cleanUp: () => void;

  constructor(access: Access, cleanUp: () => void) {
    this.access = access;
    this.#cleanUp = cleanUp;
    waitsOf(access).all.add(this);
  }

  join(access: Access, signal: Signal | undefined): Promise<Loaded> {
    return new Promise((resolve, reject): void => {
      const stopListening = onAbort(signal, (): void => this.#remove(caller).reject(signal?.reason));
      const caller: Caller = { access, resolve, reject, stopListening };
      this.#callers.add(caller);
    });
  }

  resolve(loaded: Loaded): void {
    for (const caller of this.#callers) this.#remove(caller).resolve(loaded);
  }

  reject(error: unknown): void {
    for (const caller of this.#callers) this.#remove(caller).reject(error);
  }

  /** Has the callers that depend on `access` look again. */
  leave(access: Access): void {
    for (const caller of this.#callers)
      if (access === this.access || access === caller.access) this.#remove(caller).resolve(AGAIN);
  }

  #remove(caller: Caller): Caller {
    caller.stopListening();
    this.#callers.delete(caller);
    if (this.#callers.size > 0) return caller;
    this.isOver = true;
    waitsOf(this.access).all.delete(this);
    this.#cleanUp();
    return caller;
  }
}

/** What one thread's callers wait for. */
interface Waits {
  readonly all: Set<Wait>;
  /** The latest flight of each key. */
  readonly flights: Map<string, { readonly wait: Wait; readonly claim: Claim }>;
  /** By ticket and key. */
  readonly watches: Map<string, Wait>;
}

const waitsByTable = new WeakMap<Table, Waits>();

function waitsOf({ table }: Access): Waits {
  const waits = waitsByTable.get(table) ?? { all: new Set(), flights: new Map(), watches: new Map() };
  waitsByTable.set(table, waits);
  return waits;
}

/** Puts the key's entry in `table.found`; or else starts a load of it, or waits for one. */
export function readOrLoad(access: Access, order: Order): Found.Record | Promise<Loaded> {
  const { key, awaited } = order;
  const flight = waitsOf(access).flights.get(key);
  access.context.call(followRecoveries, undefined);
  const found = access.withKey(key, readOrClaim, { key, running: flight?.claim, awaited });
  if (found === Found.Record) return found;
  if ('loader' in found) return watch(access, order, (order.awaited = found.ticket));
  if (found !== flight?.claim) return startFlight(access, order, found);
  if (flight.wait.isStarting) {
    throw new ZsmallocError(
      'ERR_ZS_INVALID_ARGUMENT',
      `The load of key ${show(key)} fetches that same key, and would wait for itself.`,
    );
  }
  return flight.wait.join(access, order.signal).then((loaded) => (countHit(access, loaded), loaded));
}

function countHit({ table }: Access, loaded: Loaded): void {
  if (loaded instanceof Uint8Array) table.add(table.ownHits, 1);
}

function release(access: Access, claim: Claim): void {
  try {
    access.table.putKey(access.table.given, claim.key);
    access.context.cleanUp(underLock<Claim, void>, [releaseClaim, claim]);
  } catch {
    // A lock could not be had, and other threads wait for as long as the marker stands.
    after(PROBE_EVERY_MS, (): void => release(access, claim));
  }
}

function startFlight(access: Access, { key, load, ttlMs, signal }: Order, claim: Claim): Promise<Loaded> {
  const { flights } = waitsOf(access);
  let isMarked = claim.ticket !== 0;
  const wait: Wait = new Wait(access, (): void => {
    if (flights.get(key)?.wait === wait) flights.delete(key);
    if (isMarked) release(access, claim);
  });
  const land = (encoded: Uint8Array<ArrayBuffer> | string | undefined): void => {
    if (wait.isOver) return;
    const bytes = typeof encoded === 'string' ? new Uint8Array(sharedText().encode(encoded)) : encoded;
    if (bytes !== undefined) {
      const { table } = access;
      const changes = changeCount(table, table.putKey(table.given, key).hash);
      const expected: Expected = { bytes: undefined, claim, changes };
      if (access.withKey(key, isExpected, expected) && access.trySet(key, bytes, expiryAfter(ttlMs), expected))
        isMarked = false;
    }
    wait.resolve(bytes);
  };
  flights.set(key, { wait, claim });
  const joined = wait.join(access, signal);
  wait.isStarting = true;
  void load()
    .then(land)
    .catch((error: unknown): void => wait.reject(error));
  wait.isStarting = false;
  return joined;
}

function watch(access: Access, { key, signal }: Order, ticket: number): Promise<Loaded> {
  const { table } = access;
  const { watches } = waitsOf(access);
  const name = `${ticket} ${key}`;
  const begun = watches.get(name);
  if (begun !== undefined) return begun.join(access, signal);
  const stripe = table.stripeOf(table.putKey(table.given, key).hash);
  const event = loadEventOf(table, stripe);
  let interrupt: (() => void) | undefined;
  let probedAt = now();
  const wait = new Wait(access, (): void => {
    watches.delete(name);
    interrupt?.();
  });
  const look = (timedOut: boolean): void => {
    const expected = event.prepareWait();
    const loader = access.withKey(key, loaderOf, { key, ticket });
    if (loader === undefined) return wait.resolve(AGAIN);
    // Other keys of the stripe may ring so often that no timed wait ever ends.
    if (timedOut || now() - probedAt > PROBE_EVERY_MS) {
      probedAt = now();
      // The sweep rings, so the timed wait below ends at once.
      if (table.peers.isGone(loader)) access.withKey(key, sweepMarkers, stripe);
    }
    interrupt = event.timedWaitAsync(expected, lookOrEnd);
  };
  const lookOrEnd = (timedOut: boolean): void => {
    try {
      if (!wait.isOver) look(timedOut);
    } catch (error) {
      // Callers of another `SharedCache` of this thread go on, if this one was detached.
      if (access.context.isOpen) wait.reject(error);
      else wait.resolve(AGAIN);
    }
  };
  watches.set(name, wait);
  const joined = wait.join(access, signal);
  lookOrEnd(false);
  return joined;
}

/** Ends the loads and the waits of a `SharedCache` that is about to close. Their callers look again. */
export function giveUpLoads(access: Access): void {
  for (const wait of waitsOf(access).all) wait.leave(access);
}

/** Ends all of this thread's loads and waits, in a cache that is destroyed. */
export function giveUpAllLoads(access: Access): void {
  for (const wait of waitsOf(access).all) wait.resolve(AGAIN);
}
