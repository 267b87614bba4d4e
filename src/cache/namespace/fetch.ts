/**
 * Shares one load of a missing key among all callers of `fetch` in all threads. The thread that claims the key runs the
 * load, and its other callers join it. Other threads wait for its marker to go. A caller waits for one marker at most,
 * and then loads the key itself.
 */
import { show, ZsmallocError } from '../../errors.js';
import { now } from '../../platform/clock.js';
import { loaderOf, readOrClaim, type StaleHit } from '../operations/claims.js';
import type { Operations } from '../operations/operations.js';
import { Found } from '../operations/read.js';
import { loadEventOf, sweepMarkers } from '../table/markers.js';
import { repairAfterRecovery } from '../table/repair.js';
import { type FetchCall, runLoad, timeoutError } from './run-load.js';
import { AGAIN, type Loaded, type RunningLoad, SharedWait, type TimeLimit, waitsOf } from './shared-wait.js';

const PROBE_EVERY_MS = 100;

/** Copies the key's entry, which may be stale, to `table.found`. If there is none, it starts a load or waits for one. */
export function readOrLoad(operations: Operations, call: FetchCall): Found.Record | StaleHit | Promise<Loaded> {
  const { key, awaited, mayWait } = call;
  const { staleMs, timeoutMs = Infinity } = call.settings;
  const running = waitsOf(operations).runningLoads.get(key);
  operations.context.call(repairAfterRecovery, undefined);
  const request = { key, running: running?.claim, awaited, mayWait, staleMs, timeoutMs };
  const found = operations.withKey(key, readOrClaim, request);
  if (found === Found.Record || 'reload' in found) return found;
  if ('loader' in found) return watch(operations, call, (call.awaited = found.ticket), timeoutMs);
  return found === running?.claim
    ? joinLoad(operations, call, running, timeoutMs)
    : runLoad(operations, call, found, false);
}

/** Waits for a load that this thread is running. */
async function joinLoad(
  operations: Operations,
  { key, signal }: FetchCall,
  running: RunningLoad,
  timeoutMs: number,
): Promise<Loaded> {
  if (running.wait.isStarting) {
    throw new ZsmallocError(
      'ERR_ZS_INVALID_ARGUMENT',
      `The load of key ${show(key)} fetches that same key, and would wait for itself.`,
    );
  }
  // The caller needs a timer of its own only if the load may run for longer than it is willing to wait.
  const limit =
    timeoutMs < running.timeoutMs
      ? { ms: timeoutMs, expire: () => Promise.reject(timeoutError(key, timeoutMs)) }
      : undefined;
  const loaded = await running.wait.join(operations, signal, limit);
  if (loaded instanceof Uint8Array) operations.table.add(operations.table.ownHits, 1);
  return loaded;
}

/** Waits until another thread's load ends, that thread dies, or `timeoutMs` has passed. */
function watch(operations: Operations, call: FetchCall, ticket: number, timeoutMs: number): Promise<Loaded> {
  const { key, signal } = call;
  const stopWaiting = (): Loaded => {
    call.mayWait = false;
    return AGAIN;
  };
  const limit: TimeLimit | undefined = timeoutMs === Infinity ? undefined : { ms: timeoutMs, expire: stopWaiting };
  const { table } = operations;
  const { watches } = waitsOf(operations);
  const name = `${ticket} ${key}`;
  const existing = watches.get(name);
  if (existing !== undefined) return existing.join(operations, signal, limit);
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
  const joined = wait.join(operations, signal, limit);
  checkOrEnd(false);
  return joined;
}
