import { canBlock, type Deadline, now, sleepAsync } from '../platform/clock.js';
import { loadOnce } from '../platform/order.js';

/** What an attempt returns when it has to wait. */
export const WAIT: unique symbol = Symbol('wait');

/** Added to the word: somebody listens. The other bits count the rings. */
const HAS_WAITERS = 1;

const SHORTEST_WAIT_MS = 4;
/** A waker may die before it rings, so nobody sleeps longer. */
const LONGEST_WAIT_MS = 100;

/** Long enough for another thread to wake and answer. */
const SPIN_MS = 0.1;
const MOST_SPINS = 40;
/** In atomic loads: some microseconds. */
const STREAM_PAUSE = 2500;
/** After spins that were in vain, up to this many waits go straight to sleep. */
const MOST_SPINS_SKIPPED = 255;

/**
 * A word of a structure's on which threads wait for a change. A waiter listens and then looks; a waker makes its change
 * and then rings. All four steps must be atomic, or under a lock, so that one of the two sees the other.
 */
export class EventCount {
  /** Raise it for each piece of work. With several between two waits, a spin pauses longer, so that more pile up. */
  served: number = 0;
  readonly #words: Int32Array;
  readonly #at: number;
  #waitMs: number = SHORTEST_WAIT_MS;
  #spinsToSkip: number = 0;
  #backoff: number = 0;

  /** The first of `words` must never change. */
  constructor(words: Int32Array, at: number) {
    this.#words = words;
    this.#at = at;
  }

  get hasWaiters(): boolean {
    return (loadOnce(this.#words, this.#at) & HAS_WAITERS) !== 0;
  }

  get canBlock(): boolean {
    return canBlock(this.#words);
  }

  /** Wakes all who listen. With none it only reads. */
  notify(): void {
    if (!this.hasWaiters) return;
    Atomics.add(this.#words, this.#at, HAS_WAITERS);
    Atomics.notify(this.#words, this.#at);
  }

  /** Returns what a timed wait takes. */
  prepareWait(): number {
    return Atomics.or(this.#words, this.#at, HAS_WAITERS) | HAS_WAITERS;
  }

  /** Blocks until a ring since `listen`, or for a while. Returns whether nobody rang. */
  timedWait(expected: number, deadline: Deadline): boolean {
    return this.#waited(
      deadline.timedWait(this.#words, this.#at, expected, Math.max(0.01, Math.min(this.#waitMs, deadline.left))),
    );
  }

  /** As `timedWait`, without blocking. Returns what ends it early. */
  timedWaitAsync(expected: number, wake: (timedOut: boolean) => void): () => void {
    return sleepAsync(this.#words, this.#at, expected, this.#waitMs, (timedOut) => wake(this.#waited(timedOut)));
  }

  /** Repeats an attempt for a moment, since sleeping and waking cost far more. It stops doing so where that does not pay. */
  spin<T>(attempt: () => T | typeof WAIT): T | typeof WAIT {
    const isStream = this.served > 1;
    this.served = 0;
    if (this.#spinsToSkip-- > 0) return WAIT;
    this.#spinsToSkip = this.#backoff = Math.min(2 * this.#backoff + 1, MOST_SPINS_SKIPPED);
    const end = now() + SPIN_MS;
    for (let spin = 1; spin <= MOST_SPINS && now() < end; spin++) {
      // Away from the other thread's cache lines, which each look would take from it.
      for (let i = 48 * spin + (isStream ? STREAM_PAUSE : 0); i > 0; i--) Atomics.load(this.#words, 0);
      const result = attempt();
      if (result === WAIT) continue;
      this.#spinsToSkip = this.#backoff = 0;
      return result;
    }
    return WAIT;
  }

  #waited(timedOut: boolean): boolean {
    this.#waitMs = timedOut ? Math.min(2 * this.#waitMs, LONGEST_WAIT_MS) : SHORTEST_WAIT_MS;
    return timedOut;
  }
}
