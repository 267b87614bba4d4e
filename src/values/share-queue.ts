/**
 * Keeps a thread's `shareAsync` calls in order while their pool is full.
 *
 * `free` notifies nobody, because that would add work to its fast path. So the first call in the queue polls. A `release`
 * in the same thread, which is the usual way for room to appear, wakes it at once.
 */
import type { Signal } from '../arguments.js';
import { hasCode } from '../errors.js';
import { EventCount, WAIT, WaitQueue } from '../extension/index.js';
import type { Heap } from '../heap/heap.js';
import type { Handle } from '../layout/handle.js';
import { now, sleepAsync } from '../platform/clock.js';
import type { EncodedValue } from './encode.js';
import { reserveFree, SpaceFinder } from './find-space.js';
import { type Destination, tryStore } from './store.js';

/** The interval is an eighth of the time that the first call has waited, within these bounds. */
const SHORTEST_POLL_MS = 1;
const LONGEST_POLL_MS = 10;
/** How often the calls behind the first are checked for a pool or scope that has closed. */
const CLOSED_CHECK_MS = 100;

/** Stands in for the event count of a `WaitQueue`. Its word is private and never changes, so each wait times out. */
class Poller extends EventCount {
  readonly queue: WaitQueue = new WaitQueue(this);
  /** The first call in the queue sets this. */
  intervalMs: number = SHORTEST_POLL_MS;
  /** The sum of all waits. It measures time even if a test has stopped the clock. */
  sleptMs: number = 0;
  #checkedAt: number = 0;
  readonly #word: Int32Array;

  constructor() {
    const word = new Int32Array(new SharedArrayBuffer(4));
    super(word, 0);
    this.#word = word;
  }

  override timedWaitAsync(expected: number, wake: (timedOut: boolean) => void): () => void {
    const ms = this.intervalMs;
    return sleepAsync(this.#word, 0, expected, ms, (timedOut): void => {
      if (timedOut) this.sleptMs += ms;
      if (this.sleptMs >= this.#checkedAt + CLOSED_CHECK_MS) {
        this.#checkedAt = this.sleptMs;
        this.queue.rejectClosed();
      }
      wake(timedOut);
    });
  }
}

const pollers = new WeakMap<Heap, Poller>();

/** Makes this thread's waiting calls try again, after it has freed memory. */
export function wakeWaiting(heap: Heap): void {
  pollers.get(heap)?.queue.wake();
}

/** Stores the value at once if there is room and no earlier call waits, and otherwise in its turn. */
export function storeInTurn(
  destination: Destination,
  value: EncodedValue,
  signal: Signal | undefined,
): Handle | Promise<Handle> {
  const heap = destination.open();
  const handle = pollers.get(heap)?.queue.isEmpty === false ? undefined : tryStore(destination, value, reserveFree);
  if (handle !== undefined) return handle;
  const poller = pollers.get(heap) ?? new Poller();
  pollers.set(heap, poller);
  const owner = {
    get isOpen(): boolean {
      return isOpen(destination);
    },
  };
  return poller.queue.join(owner, attemptOf(poller, destination, value), signal);
}

function attemptOf(poller: Poller, destination: Destination, value: EncodedValue): () => Handle | typeof WAIT {
  const finder = new SpaceFinder();
  let start: { readonly clock: number; readonly slept: number } | undefined;
  return () => {
    start ??= { clock: now(), slept: poller.sleptMs };
    const waitedMs = Math.max(now() - start.clock, poller.sleptMs - start.slept);
    poller.intervalMs = Math.max(SHORTEST_POLL_MS, Math.min(LONGEST_POLL_MS, Math.floor(waitedMs / 8)));
    return tryStore(destination, value, (heap, size) => finder.reserve(heap, size, waitedMs)) ?? WAIT;
  };
}

function isOpen(destination: Destination): boolean {
  try {
    destination.open();
    return true;
  } catch (error) {
    // Any other failure is reported in the call's own turn.
    return !hasCode(error, 'ERR_ZS_CLOSED');
  }
}
