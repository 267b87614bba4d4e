import { canBlock, type Deadline, now, sleepAsync } from '../platform/clock.js';
import { loadOnce } from '../platform/order.js';

/** What an attempt returns when it has to wait. */
export const WAIT: unique symbol = Symbol('wait');

/** Added to the word: somebody listens. The other bits count the rings. */
const LISTENING = 1;

const SHORTEST_NAP_MS = 4;
/** A waker may die before it rings, so nobody sleeps longer. */
const LONGEST_NAP_MS = 100;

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
export class Bell {
  /** Raise it for each piece of work. With several between two waits, a spin pauses longer, so that more pile up. */
  served: number = 0;
  readonly #words: Int32Array;
  readonly #at: number;
  #napMs: number = SHORTEST_NAP_MS;
  #spinsToSkip: number = 0;
  #backoff: number = 0;

  /** The first of `words` must never change. */
  constructor(words: Int32Array, at: number) {
    this.#words = words;
    this.#at = at;
  }

  get hasListeners(): boolean {
    return (loadOnce(this.#words, this.#at) & LISTENING) !== 0;
  }

  get canBlock(): boolean {
    return canBlock(this.#words);
  }

  /** Wakes all who listen. With none it only reads. */
  ring(): void {
    if (!this.hasListeners) return;
    Atomics.add(this.#words, this.#at, LISTENING);
    Atomics.notify(this.#words, this.#at);
  }

  /** Returns what a nap takes. */
  listen(): number {
    return Atomics.or(this.#words, this.#at, LISTENING) | LISTENING;
  }

  /** Blocks until a ring since `listen`, or for a while. Returns whether nobody rang. */
  nap(heard: number, deadline: Deadline): boolean {
    return this.#napped(
      deadline.nap(this.#words, this.#at, heard, Math.max(0.01, Math.min(this.#napMs, deadline.left))),
    );
  }

  /** As `nap`, without blocking. Returns what ends it early. */
  napAsync(heard: number, wake: (timedOut: boolean) => void): () => void {
    return sleepAsync(this.#words, this.#at, heard, this.#napMs, (timedOut) => wake(this.#napped(timedOut)));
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

  #napped(timedOut: boolean): boolean {
    this.#napMs = timedOut ? Math.min(2 * this.#napMs, LONGEST_NAP_MS) : SHORTEST_NAP_MS;
    return timedOut;
  }
}
