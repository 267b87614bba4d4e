/** Gives a structure its state in each thread, and runs its operations under the pool's call guard. */
import { ZsmallocError } from '../errors.js';
import { guardCall } from '../heap/call-guard.js';
import type { Heap } from '../heap/heap.js';
import { enter, isDestroyed } from '../pool/housekeeping.js';
import { destroyPool, heapOf, isOpen, Pool } from '../pool/pool.js';
import type { Region } from './region.js';
import { Locks } from './locks.js';
import { Objects } from './objects.js';
import { Peers } from './peers.js';
import { Space } from './space.js';

/**
 * The parts of the extension interface for one thread and one pool. A structure builds its per-thread state from it.
 */
export class Extension {
  readonly region: Region;
  readonly objects: Objects;
  readonly space: Space;
  readonly peers: Peers;
  /**
   * Set `currentCall.committed` straight after the store that makes an operation take effect, with no function call between
   * them. If anything throws after that, such as a stack overflow, `ThreadContext.call` still returns.
   */
  readonly currentCall: { committed: boolean };
  readonly #heap: Heap;

  constructor(heap: Heap, region: Region) {
    this.region = region;
    this.objects = new Objects(heap);
    this.space = new Space(heap);
    this.peers = new Peers(heap);
    this.currentCall = heap;
    this.#heap = heap;
  }

  locks<Owner>(words: Int32Array, owner: Owner, repair: (owner: Owner, lock: number) => void): Locks<Owner> {
    return new Locks(this.#heap, words, owner, repair);
  }
}

const states = new WeakMap<Heap, unknown>();

/**
 * What one public object, such as a `Channel`, holds. It has a `Pool` of its own, so that it can be detached alone. All
 * contexts of one thread on one buffer share one `state`.
 */
export class ThreadContext<State> {
  readonly pool: Pool;
  readonly state: State;
  readonly #heap: Heap;

  /** Attaches to the pool. `makeState` runs only for the first context of a thread. */
  constructor(region: Region, makeState: (extension: Extension) => State) {
    this.pool = Pool.attach(region.buffer);
    try {
      const heap = heapOf(this.pool);
      this.#heap = heap;
      this.state = (states.get(heap) as State | undefined) ?? makeState(new Extension(heap, region));
      states.set(heap, this.state);
    } catch (error) {
      this.pool.detach();
      throw error;
    }
  }

  get isOpen(): boolean {
    return isOpen(this.pool);
  }

  /** Destroys the pool. `wakeWaiters` runs once calls are refused, while this thread can still reach the other threads. */
  destroy(wakeWaiters: () => void): void {
    destroyPool(this.pool, wakeWaiters);
  }

  /** Throws `ERR_ZS_CLOSED` if the pool is detached or destroyed. */
  assertOpen(): void {
    heapOf(this.pool);
  }

  /** Begins a call whose only work on the pool is `Objects.pinOutsideCall`. */
  enter(): void {
    enter(heapOf(this.pool));
  }

  /**
   * Runs `body(state, argument)` as one call on the pool. The body must not run any code of the user's.
   *
   * If it throws, its drafts and pins are freed and its locks are repaired, as if the thread had died. That sweeps the
   * pool, so a body returns an everyday refusal as a result, and its caller throws. If it throws after it has set
   * `currentCall.committed`, the error is dropped and `resultIfCommitted` is returned.
   */
  call<A, R>(body: (state: State, argument: A) => R, argument: A, resultIfCommitted?: R): R {
    return this.#run(enter(heapOf(this.pool)), body, argument, resultIfCommitted);
  }

  /**
   * As `call`, for a body that gives up something that the thread holds. It still works after this context's `detach`,
   * while the thread has another context. After the last `detach`, or `destroy`, it does nothing, since the thread no
   * longer holds anything.
   */
  cleanUp<A>(body: (state: State, argument: A) => unknown, argument: A): void {
    if (!this.#heap.hasLeft && !isDestroyed(this.#heap)) this.#run(enter(this.#heap), body, argument, undefined);
  }

  #run<A, R>(heap: Heap, body: (state: State, argument: A) => R, argument: A, resultIfCommitted: R | undefined): R {
    try {
      return guardCall(heap, body, this.state, argument, resultIfCommitted as R);
    } catch (error) {
      // Free the failed call's drafts now. They may be large, and this thread may not call again for a long time.
      if (error instanceof ZsmallocError) enter(heap);
      throw error;
    }
  }
}
