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
import { isExpected, type Expected } from '../operations/write.js';
import { loadEventOf, changeCount, sweepMarkers } from '../table/markers.js';
import { repairAfterRecovery } from '../table/repair.js';
import type { Table } from '../table/table.js';
import { type Operations, expiryAfter } from '../operations/operations.js';

/** What a load made, encoded. `undefined` is a load that found nothing, and `AGAIN` says to look in the cache again. */
export type Loaded = Uint8Array<ArrayBuffer> | undefined | typeof AGAIN;
export const AGAIN: unique symbol = Symbol('again');

/** One call of `fetch`. */
export interface FetchCall {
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
  readonly operations: Operations;
  readonly resolve: (loaded: Loaded) => void;
  readonly reject: (error: unknown) => void;
  readonly removeAbortListener: () => void;
}

/** What several callers of one thread wait for. It keeps nothing of a caller that has left, and ends with the last. */
class SharedWait {
  readonly operations: Operations;
  /** While the user's function has not yet returned its promise. */
  isStarting: boolean = false;
  isOver: boolean = false;
  readonly #callers: Set<Caller> = new Set();
  readonly #cleanUp: () => void;

  constructor(operations: Operations, cleanUp: () => void) {
    this.operations = operations;
    this.#cleanUp = cleanUp;
    waitsOf(operations).all.add(this);
  }

  join(operations: Operations, signal: Signal | undefined): Promise<Loaded> {
    return new Promise((resolve, reject): void => {
      const removeAbortListener = onAbort(signal, (): void => this.#remove(caller).reject(signal?.reason));
      const caller: Caller = { operations, resolve, reject, removeAbortListener };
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
  leave(operations: Operations): void {
    for (const caller of this.#callers)
      if (operations === this.operations || operations === caller.operations) this.#remove(caller).resolve(AGAIN);
  }

  #remove(caller: Caller): Caller {
    caller.removeAbortListener();
    this.#callers.delete(caller);
    if (this.#callers.size > 0) return caller;
    this.isOver = true;
    waitsOf(this.operations).all.delete(this);
    this.#cleanUp();
    return caller;
  }
}

/** What one thread's callers wait for. */
interface Waits {
  readonly all: Set<SharedWait>;
  /** The latest flight of each key. */
  readonly runningLoads: Map<string, { readonly wait: SharedWait; readonly claim: Claim }>;
  /** By ticket and key. */
  readonly watches: Map<string, SharedWait>;
}

const waitsByTable = new WeakMap<Table, Waits>();

function waitsOf({ table }: Operations): Waits {
  const waits = waitsByTable.get(table) ?? { all: new Set(), runningLoads: new Map(), watches: new Map() };
  waitsByTable.set(table, waits);
  return waits;
}

/** Puts the key's entry in `table.found`; or else starts a load of it, or waits for one. */
export function readOrLoad(operations: Operations, call: FetchCall): Found.Record | Promise<Loaded> {
  const { key, awaited } = call;
  const running = waitsOf(operations).runningLoads.get(key);
  operations.context.call(repairAfterRecovery, undefined);
  const found = operations.withKey(key, readOrClaim, { key, running: running?.claim, awaited });
  if (found === Found.Record) return found;
  if ('loader' in found) return watch(operations, call, (call.awaited = found.ticket));
  if (found !== running?.claim) return startLoad(operations, call, found);
  if (running.wait.isStarting) {
    throw new ZsmallocError(
      'ERR_ZS_INVALID_ARGUMENT',
      `The load of key ${show(key)} fetches that same key, and would wait for itself.`,
    );
  }
  return running.wait.join(operations, call.signal).then((loaded) => (countHit(operations, loaded), loaded));
}

function countHit({ table }: Operations, loaded: Loaded): void {
  if (loaded instanceof Uint8Array) table.add(table.ownHits, 1);
}

function release(operations: Operations, claim: Claim): void {
  try {
    operations.table.writeKey(operations.table.input, claim.key);
    operations.context.cleanUp(underLock<Claim, void>, [releaseClaim, claim]);
  } catch {
    // A lock could not be had, and other threads wait for as long as the marker stands.
    after(PROBE_EVERY_MS, (): void => release(operations, claim));
  }
}

function startLoad(operations: Operations, { key, load, ttlMs, signal }: FetchCall, claim: Claim): Promise<Loaded> {
  const { runningLoads } = waitsOf(operations);
  let isMarked = claim.ticket !== 0;
  const wait: SharedWait = new SharedWait(operations, (): void => {
    if (runningLoads.get(key)?.wait === wait) runningLoads.delete(key);
    if (isMarked) release(operations, claim);
  });
  const storeResult = (encoded: Uint8Array<ArrayBuffer> | string | undefined): void => {
    if (wait.isOver) return;
    const bytes = typeof encoded === 'string' ? new Uint8Array(sharedText().encode(encoded)) : encoded;
    if (bytes !== undefined) {
      const { table } = operations;
      const changes = changeCount(table, table.writeKey(table.input, key).hash);
      const expected: Expected = { bytes: undefined, claim, changes };
      if (operations.withKey(key, isExpected, expected) && operations.trySet(key, bytes, expiryAfter(ttlMs), expected))
        isMarked = false;
    }
    wait.resolve(bytes);
  };
  runningLoads.set(key, { wait, claim });
  const joined = wait.join(operations, signal);
  wait.isStarting = true;
  void load()
    .then(storeResult)
    .catch((error: unknown): void => wait.reject(error));
  wait.isStarting = false;
  return joined;
}

function watch(operations: Operations, { key, signal }: FetchCall, ticket: number): Promise<Loaded> {
  const { table } = operations;
  const { watches } = waitsOf(operations);
  const name = `${ticket} ${key}`;
  const existing = watches.get(name);
  if (existing !== undefined) return existing.join(operations, signal);
  const stripe = table.stripeOf(table.writeKey(table.input, key).hash);
  const event = loadEventOf(table, stripe);
  let interrupt: (() => void) | undefined;
  let probedAt = now();
  const wait = new SharedWait(operations, (): void => {
    watches.delete(name);
    interrupt?.();
  });
  const check = (timedOut: boolean): void => {
    const expected = event.prepareWait();
    const loader = operations.withKey(key, loaderOf, { key, ticket });
    if (loader === undefined) return wait.resolve(AGAIN);
    // Other keys of the stripe may ring so often that no timed wait ever ends.
    if (timedOut || now() - probedAt > PROBE_EVERY_MS) {
      probedAt = now();
      // The sweep rings, so the timed wait below ends at once.
      if (table.peers.isGone(loader)) operations.withKey(key, sweepMarkers, stripe);
    }
    interrupt = event.timedWaitAsync(expected, checkOrEnd);
  };
  const checkOrEnd = (timedOut: boolean): void => {
    try {
      if (!wait.isOver) check(timedOut);
    } catch (error) {
      // Callers of another `SharedCache` of this thread go on, if this one was detached.
      if (operations.context.isOpen) wait.reject(error);
      else wait.resolve(AGAIN);
    }
  };
  watches.set(name, wait);
  const joined = wait.join(operations, signal);
  checkOrEnd(false);
  return joined;
}

/** Ends the loads and the waits of a `SharedCache` that is about to close. Their callers look again. */
export function giveUpLoads(operations: Operations): void {
  for (const wait of waitsOf(operations).all) wait.leave(operations);
}

/** Ends all of this thread's loads and waits, in a cache that is destroyed. */
export function giveUpAllLoads(operations: Operations): void {
  for (const wait of waitsOf(operations).all) wait.resolve(AGAIN);
}
