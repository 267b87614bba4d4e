/** Locks that lie in a structure's own words, and survive the death of their holder. */
import { requestRecovery } from '../heap/call-guard.js';
import type { Heap } from '../heap/heap.js';
import { Lock, lockedFor, type Locker, repairIfAbandoned } from '../sync/lock.js';

/**
 * A lock is a word that starts as 0, and is named by its index in `words`.
 *
 * If a holder dies or throws, the next holder runs `repair` first. The repair must rebuild all that the lock guards,
 * from words that are valid wherever a thread dies, and it may itself be cut short. A thread takes a structure's
 * locks before the pool's, never after.
 */
export class Locks<Owner> {
  readonly #locker: Locker;
  readonly #owner: Owner;

  constructor(heap: Heap, words: Int32Array, owner: Owner, repair: (owner: Owner, lock: number) => void) {
    this.#owner = owner;
    this.#locker = {
      words,
      threads: heap.threads,
      id: heap.id,
      name: heap.name,
      lockTimeoutMs: heap.lockTimeoutMs,
      repair(lock: number): void {
        // The last holder has probably left drafts and pins in the pool too, so have this thread's next call free them.
        requestRecovery(heap);
        repair(owner, lock);
      },
    };
  }

  /** Runs `body(owner, argument)` under the lock. The body must not run any code of the user's. */
  hold<A, R>(lock: number, body: (owner: Owner, argument: A) => R, argument: A): R {
    return lockedFor(this.#locker, lock, body, this.#owner, argument);
  }

  /** Repairs the lock if its holder is gone. It does not wait for a live holder. The caller must hold no lock. */
  repairIfAbandoned(lock: number): void {
    if (this.#locker.words[lock] !== Lock.Free) repairIfAbandoned(this.#locker, lock);
  }
}
