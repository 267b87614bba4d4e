/** Runs a user's `load` for a key that this thread has claimed, within its time limit, and stores the result. */
import type { Signal } from '../../arguments.js';
import { show, ZsmallocError } from '../../errors.js';
import { now } from '../../platform/clock.js';
import { sharedText } from '../../platform/text.js';
import { after } from '../../platform/timer.js';
import { type Claim, noteFailedReload, releaseClaim, underLock } from '../operations/claims.js';
import { expiryAfter, type Operations } from '../operations/operations.js';
import { type Expected, isExpected } from '../operations/write.js';
import { changeCount } from '../table/markers.js';
import type { LoadSettings } from './fetch-options.js';
import { type Loaded, SharedWait, waitsOf } from './shared-wait.js';

/** A load's encoded result. Bytes are a copy that nothing else uses. */
export type Encoded = Uint8Array<ArrayBuffer> | string | undefined;

/** One call of `fetch`. */
export interface FetchCall {
  /** The key with its namespace's prefix. */
  readonly key: string;
  /** Runs the user's function, and encodes its result. It gets a signal only if there is a `timeoutMs`. */
  readonly load: (signal: AbortSignal | undefined) => Promise<Encoded>;
  readonly settings: LoadSettings;
  readonly signal: Signal | undefined;
  /** The ticket of the other thread's load that this call has waited for, or 0. */
  awaited: number;
  /** Becomes false once this call has waited for another thread for the whole of its `timeoutMs`. */
  mayWait: boolean;
}

const RETRY_RELEASE_MS = 100;

export function timeoutError(key: string, timeoutMs: number): ZsmallocError {
  return new ZsmallocError(
    'ERR_ZS_TIMEOUT',
    `The load of key ${show(key)} took longer than timeoutMs, ${timeoutMs} ms.`,
  );
}

function release(operations: Operations, claim: Claim): void {
  try {
    operations.table.writeKey(operations.table.input, claim.key);
    operations.context.cleanUp(underLock<Claim, void>, [releaseClaim, claim]);
  } catch {
    // The lock timed out. Try again later, because other threads wait for as long as the marker exists.
    after(RETRY_RELEASE_MS, (): void => release(operations, claim));
  }
}

/** Stores a result if its claim is still valid, and returns whether it did. That also removes the claim's marker. */
function store(
  operations: Operations,
  claim: Claim,
  bytes: Uint8Array,
  { ttlMs, staleMs }: LoadSettings,
  isReload: boolean,
): boolean {
  const { table } = operations;
  const expected = expectClaim(operations, claim);
  if (isReload) table.reloadedHash = table.input.hash;
  try {
    return (
      operations.withKey(claim.key, isExpected, expected) &&
      operations.trySet(claim.key, bytes, expiryAfter(ttlMs), staleMs, expected)
    );
  } finally {
    table.reloadedHash = undefined;
  }
}

function expectClaim({ table }: Operations, claim: Claim): Expected {
  return { bytes: undefined, claim, changes: changeCount(table, table.writeKey(table.input, claim.key).hash) };
}

function postponeNextReload(operations: Operations, key: string): void {
  try {
    operations.withKey(key, noteFailedReload, undefined);
  } catch {
    // The cache is closed or its lock timed out. The error that matters to the user is the load's own.
  }
}

/**
 * Starts the load, and returns what its first caller waits for. For the reload of a stale entry, that caller is the
 * background, which no signal ends.
 */
export function runLoad(operations: Operations, call: FetchCall, claim: Claim, isReload: boolean): Promise<Loaded> {
  const { key, settings } = call;
  const { runningLoads } = waitsOf(operations);
  const timeoutMs = settings.timeoutMs ?? Infinity;
  const startedAt = now();
  const controller = settings.timeoutMs === undefined ? undefined : new AbortController();
  let isMarked = claim.ticket !== 0;
  let hasSettled = false;
  let failure: unknown;

  const wait: SharedWait = new SharedWait(operations, (): void => {
    cancelTimer?.();
    if (runningLoads.get(key)?.wait === wait) runningLoads.delete(key);
    if (isMarked) release(operations, claim);
    // This comes last, because it runs the user's listeners.
    if (!hasSettled) controller?.abort(failure);
  });
  const fail = (error: unknown): void => {
    if (wait.isOver) return;
    failure = error;
    // This comes before the marker goes, so that no thread starts the next reload in between.
    if (isReload) postponeNextReload(operations, key);
    wait.reject(error);
  };
  const timeOut = (): void => fail(timeoutError(key, timeoutMs));
  const finish = (encoded: Encoded): void => {
    if (wait.isOver) return;
    // A load that kept the thread busy can end before its overdue timer has fired.
    if (now() - startedAt > timeoutMs) return timeOut();
    hasSettled = true;
    const bytes = typeof encoded === 'string' ? new Uint8Array(sharedText().encode(encoded)) : encoded;
    if (bytes !== undefined) isMarked = !store(operations, claim, bytes, settings, isReload) && isMarked;
    // The source no longer has the key, so the old value must not be served any longer.
    else if (isReload) operations.delete(key, expectClaim(operations, claim));
    wait.resolve(bytes);
  };
  const cancelTimer = timeoutMs === Infinity ? undefined : after(timeoutMs, timeOut);

  runningLoads.set(key, { wait, claim, timeoutMs });
  const joined = wait.join(operations, isReload ? undefined : call.signal);
  wait.isStarting = true;
  void call
    .load(controller?.signal)
    .then(finish)
    .catch((error: unknown): void => {
      hasSettled = true;
      fail(error);
    });
  wait.isStarting = false;
  return joined;
}
