/** Keeps one thread's waiting asynchronous calls in order, and retries them when an event count is notified. */
import type { Signal } from '../arguments.js';
import { onAbort } from '../platform/abort.js';
import { type EventCount, WAIT } from './event-count.js';

/**
 * One try at an operation, which returns `WAIT` if it cannot go on yet. `timedOut` says that a timed wait has just
 * ended with no notification, which is the time to check for dead threads.
 */
export type Attempt<T> = (timedOut: boolean) => T | typeof WAIT;

/** Tries a waiting call again. Returns whether that has settled its promise and removed it from the queue. */
type Retry = (timedOut: boolean) => boolean;

/** The calls are served first in, first out. The whole queue needs only one timed wait at a time. */
export class WaitQueue {
  readonly #event: EventCount;
  /**
   * The calls form a linked list, because a `Set` that is emptied from its front takes ever longer to find its first.
   */
  #first: Node | undefined;
  #last: Node | undefined;
  /** Ends the current timed wait early. It is set while the queue sleeps on the event count. */
  #interrupt: (() => void) | undefined;

  constructor(event: EventCount) {
    this.#event = event;
  }

  get isEmpty(): boolean {
    return this.#first === undefined;
  }

  /**
   * Adds a call to the queue. Once it is first, `attempt` is repeated until it returns a result or throws, and the
   * promise settles in the same way. If the call is cancelled, `undo` releases whatever its attempts have claimed.
   */
  join<T>(owner: Owner, attempt: Attempt<T>, signal: Signal | undefined, undo?: () => void): Promise<T> {
    return new Promise((resolve, reject): void => {
      const leave = (): void => {
        this.#remove(node);
        removeAbortListener();
      };
      const abort = (): void => {
        leave();
        reject(signal?.reason);
        undo?.();
      };
      const retry = (timedOut: boolean): boolean => {
        // The signal's event may not have reached this call: an earlier listener may still be running, or have stopped
        // it.
        if (signal?.aborted) return (abort(), true);
        try {
          const result = attempt(timedOut);
          if (result === WAIT) return false;
          resolve(result);
        } catch (error) {
          reject(error);
        }
        leave();
        return true;
      };
      const removeAbortListener = onAbort(signal, (): void => {
        if (node === this.#first) this.wake();
        abort();
      });
      const node: Node = { owner, retry, previous: this.#last, next: undefined };
      if (this.#last === undefined) this.#first = node;
      else this.#last.next = node;
      this.#last = node;
      try {
        if (this.#interrupt === undefined) this.#retryOrWait(false);
      } catch (error) {
        // A call that has failed must not be served later.
        leave();
        undo?.();
        throw error;
      }
    });
  }

  /** Retries the calls in order, up to the first that still has to wait. Returns whether the queue is empty then. */
  retryUntilBlocked(timedOut: boolean): boolean {
    if (this.isEmpty) return true;
    while (this.#first !== undefined) if (!this.#first.retry(timedOut)) return false;
    this.wake();
    return true;
  }

  /** Retries every call whose owner is detached or destroyed, wherever it is in the queue, so that it rejects. */
  rejectClosed(): void {
    const closed: Node[] = [];
    for (let node = this.#first; node !== undefined; node = node.next) if (!node.owner.isOpen) closed.push(node);
    for (const { retry } of closed) retry(false);
    this.wake();
  }

  /** Ends the current timed wait, so that the calls are retried soon. */
  wake(): void {
    this.#interrupt?.();
  }

  /** Unlinks a call. It does nothing if the call has been unlinked already. */
  #remove(node: Node): void {
    const { previous, next } = node;
    if (previous === undefined && node !== this.#first) return;
    if (previous === undefined) this.#first = next;
    else previous.next = next;
    if (next === undefined) this.#last = previous;
    else next.previous = previous;
    node.previous = node.next = undefined;
  }

  /** Serves the calls that can go on, and sleeps on the event count if any is left. */
  #retryOrWait(timedOut: boolean): void {
    this.#interrupt = undefined;
    if (this.retryUntilBlocked(timedOut)) return;
    const expected = this.#event.prepareWait();
    if (!this.retryUntilBlocked(false))
      this.#interrupt = this.#event.timedWaitAsync(expected, (timedOut) => this.#retryOrWait(timedOut));
  }
}

/** The public object through which a call was made. */
interface Owner {
  readonly isOpen: boolean;
}

interface Node {
  readonly owner: Owner;
  readonly retry: Retry;
  previous: Node | undefined;
  next: Node | undefined;
}
