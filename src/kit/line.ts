import type { Signal } from '../arguments.js';
import { type Bell, WAIT } from './bell.js';

/** `isStale` says that a nap has just ended with no ring: the time to look for dead threads. */
export type Attempt<T> = (isStale: boolean) => T | typeof WAIT;

/** Returns whether it has settled its promise. */
type Waiter = (isStale: boolean) => boolean;

/** One thread's asynchronous calls that wait on a bell, served in the order in which they came. */
export class Line {
  readonly #bell: Bell;
  /** A linked list, because a `Set` that is emptied from its front takes ever longer to find its first. */
  #first: Place | undefined;
  #last: Place | undefined;
  #interrupt: (() => void) | undefined;

  constructor(bell: Bell) {
    this.#bell = bell;
  }

  get isEmpty(): boolean {
    return this.#first === undefined;
  }

  /** Settles as `attempt` does, once it is first in line and need not wait. `onAbort` undoes what the attempts did. */
  join<T>(owner: Owner, attempt: Attempt<T>, signal: Signal | undefined, onAbort?: () => void): Promise<T> {
    return new Promise((resolve, reject): void => {
      const abort = (): void => {
        reject(signal?.reason);
        place.waiter = undefined;
        this.wake();
        onAbort?.();
      };
      const waiter = (isStale: boolean): boolean => {
        try {
          const result = attempt(isStale);
          if (result === WAIT) return false;
          resolve(result);
        } catch (error) {
          reject(error);
        }
        signal?.removeEventListener('abort', abort);
        return true;
      };
      const place: Place = { owner, waiter, next: undefined };
      signal?.addEventListener('abort', abort, { once: true });
      if (this.#last === undefined) this.#first = place;
      else this.#last.next = place;
      this.#last = place;
      try {
        if (this.#interrupt === undefined) this.#attend(false);
      } catch (error) {
        // A call that has failed must not be served later.
        place.waiter = undefined;
        throw error;
      }
    });
  }

  /** Serves all that need not wait. Returns whether the line is empty then. */
  serve(isStale: boolean): boolean {
    if (this.#first === undefined) return true;
    while (this.#first !== undefined && (this.#first.waiter?.(isStale) ?? true)) this.#first = this.#first.next;
    if (this.#first !== undefined) return false;
    this.#last = undefined;
    this.wake();
    return true;
  }

  /** Lets the calls of owners that have closed fail, wherever they stand. */
  dismissClosed(): void {
    for (let place = this.#first; place !== undefined; place = place.next) {
      if (!place.owner.isOpen && place.waiter?.(false)) place.waiter = undefined;
    }
    this.wake();
  }

  /** Has the line look again soon. */
  wake(): void {
    this.#interrupt?.();
  }

  #attend(isStale: boolean): void {
    this.#interrupt = undefined;
    if (this.serve(isStale)) return;
    const heard = this.#bell.listen();
    if (!this.serve(false)) this.#interrupt = this.#bell.napAsync(heard, (timedOut) => this.#attend(timedOut));
  }
}

interface Owner {
  readonly isOpen: boolean;
}

interface Place {
  readonly owner: Owner;
  /** None once it is over. */
  waiter: Waiter | undefined;
  next: Place | undefined;
}
