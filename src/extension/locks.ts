import { requestRecovery } from '../heap/call-guard.js';
import type { Heap } from '../heap/heap.js';
import { Lock, lockedFor, type Locker, repairIfAbandoned } from '../sync/lock.js';

/**
 * Locks in a structure's words. A lock is a word that starts as 0, and is named by its index.
 *
 * If a holder dies or throws, the next one runs `repair` first. That must rebuild all that the lock guards from words
 * that are right after every single store, and may itself be cut short. A structure's locks come before the pool's.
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
        // The last holder has probably left drafts and pins in the pool.
        requestRecovery(heap);
        repair(owner, lock);
      },
    };
  }

  /** Runs `body(owner, argument)` under the lock. No code of a user's may run in it. */
  hold<A, R>(lock: number, body: (owner: Owner, argument: A) => R, argument: A): R {
    return lockedFor(this.#locker, lock, body, this.#owner, argument);
  }

  /** Repairs the lock if its holder is gone, and otherwise does not wait. The caller holds no lock. */
  repairIfAbandoned(lock: number): void {
    if (this.#locker.words[lock] !== Lock.Free) repairIfAbandoned(this.#locker, lock);
  }
}
