import type { Signal } from '../arguments.js';
import { onAbort } from '../platform/abort.js';
import { type EventCount, WAIT } from './event-count.js';

/** `isStale` says that a timed wait has just ended with no ring: the time to look for dead threads. */
export type Attempt<T> = (isStale: boolean) => T | typeof WAIT;

/** Returns whether it has settled its promise and left the line. */
type Waiter = (isStale: boolean) => boolean;

/** One thread's asynchronous calls that wait on an event count, served in the order in which they came. */
export class WaitQueue {
  readonly #event: EventCount;
  /** A linked list, because a `Set` that is emptied from its front takes ever longer to find its first. */
  #first: Place | undefined;
  #last: Place | undefined;
  #interrupt: (() => void) | undefined;

  constructor(event: EventCount) {
    this.#event = event;
  }

  get isEmpty(): boolean {
    return this.#first === undefined;
  }

  /** Settles as `attempt` does, once it is first in line and need not wait. `undo` undoes what the attempts did. */
  join<T>(owner: Owner, attempt: Attempt<T>, signal: Signal | undefined, undo?: () => void): Promise<T> {
    return new Promise((resolve, reject): void => {
      const leave = (): void => {
        this.#remove(place);
        stopListening();
      };
      const abort = (): void => {
        leave();
        reject(signal?.reason);
        undo?.();
      };
      const waiter = (isStale: boolean): boolean => {
        // An earlier listener of the signal may have led here, or have kept the event from this call.
        if (signal?.aborted) return (abort(), true);
        try {
          const result = attempt(isStale);
          if (result === WAIT) return false;
          resolve(result);
        } catch (error) {
          reject(error);
        }
        leave();
        return true;
      };
      const stopListening = onAbort(signal, (): void => {
        if (place === this.#first) this.wake();
        abort();
      });
      const place: Place = { owner, waiter, previous: this.#last, next: undefined };
      if (this.#last === undefined) this.#first = place;
      else this.#last.next = place;
      this.#last = place;
      try {
        if (this.#interrupt === undefined) this.#attend(false);
      } catch (error) {
        // A call that has failed must not be served later.
        leave();
        undo?.();
        throw error;
      }
    });
  }

  /** Serves all that need not wait. Returns whether the line is empty then. */
  serve(isStale: boolean): boolean {
    if (this.isEmpty) return true;
    while (this.#first !== undefined) if (!this.#first.waiter(isStale)) return false;
    this.wake();
    return true;
  }

  /** Lets the calls of owners that have closed fail, wherever they stand. */
  rejectClosed(): void {
    const closed: Place[] = [];
    for (let place = this.#first; place !== undefined; place = place.next) if (!place.owner.isOpen) closed.push(place);
    for (const { waiter } of closed) waiter(false);
    this.wake();
  }

  /** Has the line look again soon. */
  wake(): void {
    this.#interrupt?.();
  }

  /** It does nothing the second time. */
  #remove(place: Place): void {
    const { previous, next } = place;
    if (previous === undefined && place !== this.#first) return;
    if (previous === undefined) this.#first = next;
    else previous.next = next;
    if (next === undefined) this.#last = previous;
    else next.previous = previous;
    place.previous = place.next = undefined;
  }

  #attend(isStale: boolean): void {
    this.#interrupt = undefined;
    if (this.serve(isStale)) return;
    const expected = this.#event.prepareWait();
    if (!this.serve(false))
      this.#interrupt = this.#event.timedWaitAsync(expected, (timedOut) => this.#attend(timedOut));
  }
}

interface Owner {
  readonly isOpen: boolean;
}

interface Place {
  readonly owner: Owner;
  readonly waiter: Waiter;
  previous: Place | undefined;
  next: Place | undefined;
}
