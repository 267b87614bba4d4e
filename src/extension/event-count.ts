/** An event count, on which threads wait until another thread announces a change in shared memory. */
import { canBlock, type Deadline, now, sleepAsync, wakeAll } from '../platform/clock.js';
import { loadOnce } from '../platform/order.js';

/** What an attempt at an operation returns when the operation cannot go on yet, and has to wait. */
export const WAIT: unique symbol = Symbol('wait');

/**
 * The lowest bit of the word, set while some thread waits. Adding it once more clears it, and carries into the other
 * bits, which so count the notifications.
 */
const HAS_WAITERS = 1;

const SHORTEST_WAIT_MS = 4;
/** A thread may die between its change and its notification, so no waiter sleeps longer than this. */
const LONGEST_WAIT_MS = 100;

/** A spin lasts this long at most, which is enough for another thread to wake and answer. */
const SPIN_MS = 0.1;
const MOST_SPINS = 40;
/** The extra pause between attempts while work streams in, counted in atomic loads. It is some microseconds. */
const STREAM_PAUSE = 2500;
/** After spins that found nothing, up to this many waits skip the spin and go straight to sleep. */
const MAX_SPINS_SKIPPED = 255;

/**
 * One shared word on which threads wait for a condition.
 *
 * A waiter calls `prepareWait`, checks its condition once more, and then calls `timedWait`. A notifier makes its change
 * and then calls `notify`. The check and the change must be atomic, or under a lock. Then either the waiter sees the
 * change, or the notifier sees the waiter.
 */
export class EventCount {
  /**
   * The owner raises this for each item that it handles. Several between two waits mean that work is streaming in, and
   * `spin` then pauses longer, so that items pile up and are handled in a batch.
   */
  itemsSinceSpin: number = 0;
  readonly #words: Int32Array;
  readonly #index: number;
  #waitMs: number = SHORTEST_WAIT_MS;
  #spinsToSkip: number = 0;
  #backoff: number = 0;

  /** The event count is `words[index]`. `words[0]` must never change, because a spin reads it to pass the time. */
  constructor(words: Int32Array, index: number) {
    this.#words = words;
    this.#index = index;
  }

  get hasWaiters(): boolean {
    return (loadOnce(this.#words, this.#index) & HAS_WAITERS) !== 0;
  }

  get canBlock(): boolean {
    return canBlock(this.#words);
  }

  /** Wakes every thread that has called `prepareWait`. If there is none, it only reads the word. */
  notify(): void {
    if (!this.hasWaiters) return;
    Atomics.add(this.#words, this.#index, HAS_WAITERS);
    wakeAll(this.#words, this.#index);
  }

  /** Announces that this thread is about to wait. Returns the value to pass to `timedWait` as `expected`. */
  prepareWait(): number {
    return Atomics.or(this.#words, this.#index, HAS_WAITERS) | HAS_WAITERS;
  }

  /** Blocks until there has been a `notify` since `prepareWait`, or for a while. Returns whether it timed out. */
  timedWait(expected: number, deadline: Deadline): boolean {
    return this.#adjustWait(
      deadline.timedWait(this.#words, this.#index, expected, Math.max(0.01, Math.min(this.#waitMs, deadline.left))),
    );
  }

  /** As `timedWait`, but it calls `wake` and does not block. Returns a function that ends the wait early. */
  timedWaitAsync(expected: number, wake: (timedOut: boolean) => void): () => void {
    return sleepAsync(this.#words, this.#index, expected, this.#waitMs, (timedOut) => wake(this.#adjustWait(timedOut)));
  }

  /**
   * Repeats `attempt` for a moment, since sleeping and waking cost far more. Each spin that finds nothing doubles the
   * number of later waits that skip spinning.
   */
  spin<T>(attempt: () => T | typeof WAIT): T | typeof WAIT {
    const isStream = this.itemsSinceSpin > 1;
    this.itemsSinceSpin = 0;
    if (this.#spinsToSkip-- > 0) return WAIT;
    this.#spinsToSkip = this.#backoff = Math.min(2 * this.#backoff + 1, MAX_SPINS_SKIPPED);
    const end = now() + SPIN_MS;
    for (let spin = 1; spin <= MOST_SPINS && now() < end; spin++) {
      // Pause on a word that never changes. Each attempt takes cache lines away from the thread that is awaited.
      for (let i = 48 * spin + (isStream ? STREAM_PAUSE : 0); i > 0; i--) Atomics.load(this.#words, 0);
      const result = attempt();
      if (result === WAIT) continue;
      this.#spinsToSkip = this.#backoff = 0;
      return result;
    }
    return WAIT;
  }

  /** Doubles the next sleep after a timeout, so that an idle thread seldom wakes. Returns its argument. */
  #adjustWait(timedOut: boolean): boolean {
    this.#waitMs = timedOut ? Math.min(2 * this.#waitMs, LONGEST_WAIT_MS) : SHORTEST_WAIT_MS;
    return timedOut;
  }
}
