/** Tells a structure which thread this is, and whether other threads have died. */
import type { Heap } from '../heap/heap.js';
import { Header } from '../layout/words.js';
import type { Deadline } from '../platform/clock.js';
import { pause } from '../sync/thread-slots.js';
import { recover, recoverFully } from '../maintenance/recover.js';

/** This thread's identity among the attached threads, and the means to clean up after the others. */
export class Peers {
  /** Names this thread in shared words, until it dies or detaches. It is never 0, and its two low bits are clear. */
  readonly id: number;
  /**
   * This thread's slot, from 1 to `maxThreads`, by which a structure can index a table with a row for each thread. A
   * later thread that gets the slot takes over the row as it was left.
   */
  readonly threadSlot: number;
  readonly #heap: Heap;
  #recoveriesSeen: number = 0;

  constructor(heap: Heap) {
    this.id = heap.id;
    this.threadSlot = heap.threadSlot;
    this.#heap = heap;
  }

  /** No thread has had a higher thread slot. */
  get topThreadSlot(): number {
    return this.#heap.threads.top;
  }

  /** Whether the thread with this id has detached, or is proven dead. It asks the system, which takes some 20 µs. */
  isGone(id: number): boolean {
    return id !== this.id && this.#heap.threads.isGone(id);
  }

  /** Calls `react` if any thread has cleaned up after a death or an exception since this method last returned. */
  onRecovery<Owner>(react: (owner: Owner) => void, owner: Owner): void {
    const recoveries = this.#heap.words[Header.Recoveries];
    if (recoveries === this.#recoveriesSeen) return;
    react(owner);
    this.#recoveriesSeen = recoveries;
  }

  /** Frees the drafts and pins of threads known to be dead, and counts those threads. The caller must hold no lock. */
  recover(): number {
    return recover(this.#heap, false);
  }

  /** As `recover`, but it also waits for the recoveries that other threads have begun. */
  recoverFully(): number {
    return recoverFully(this.#heap, false);
  }

  /** Lets other threads run for a millisecond. */
  pause(deadline: Deadline): void {
    pause(this.#heap.threads, deadline);
  }
}
