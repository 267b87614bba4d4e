/**
 * Runs one load of a missing key for all callers of `fetch` in all threads. The thread that claims the key runs the
 * load, and its other callers join it. Other threads wait for its marker to go. A caller waits for one marker at most,
 * and then loads the key itself.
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

/**
 * A load's encoded result. `undefined` means that it found nothing, and `AGAIN` tells the caller to look in the cache
 * again.
 */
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

/**
 * A wait that several callers in one thread share. It keeps no reference to a caller that has left, and ends when the
 * last leaves.
 */
class SharedWait {
  readonly operations: Operations;
  /** True until the user's function has returned its promise. */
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

  /** Makes the callers that depend on `operations`, which is about to close, look in the cache again. */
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
  /** The latest load of each key that this thread runs. */
  readonly runningLoads: Map<string, { readonly wait: SharedWait; readonly claim: Claim }>;
  /** The waits for other threads' loads, by ticket and key. */
  readonly watches: Map<string, SharedWait>;
}

const waitsByTable = new WeakMap<Table, Waits>();

function waitsOf({ table }: Operations): Waits {
  const waits = waitsByTable.get(table) ?? { all: new Set(), runningLoads: new Map(), watches: new Map() };
  waitsByTable.set(table, waits);
  return waits;
}

/** Copies the key's entry to `table.found`. If there is none, it starts a load or waits for one. */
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
    // The lock timed out. Try again later, because other threads wait for as long as the marker exists.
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

/** Waits until another thread's load ends, or that thread dies. */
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
    // Other keys share this event count, so the wait may never time out: check the clock too.
    if (timedOut || now() - probedAt > PROBE_EVERY_MS) {
      probedAt = now();
      // The sweep notifies the event count, so the wait below ends at once.
      if (table.peers.isGone(loader)) operations.withKey(key, sweepMarkers, stripe);
    }
    interrupt = event.timedWaitAsync(expected, checkOrEnd);
  };
  const checkOrEnd = (timedOut: boolean): void => {
    try {
      if (!wait.isOver) check(timedOut);
    } catch (error) {
      // If this `SharedCache` was detached, callers that came through another one in this thread must be able to go on.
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
