import { ZsmallocError } from '../errors.js';
import { transaction } from '../heap/call-guard.js';
import type { Heap } from '../heap/heap.js';
import { enter, isDestroyed } from '../pool/housekeeping.js';
import { heapOf, isOpen, Pool } from '../pool/pool.js';
import type { Region } from './region.js';
import { Locks } from './locks.js';
import { Objects } from './objects.js';
import { Peers } from './peers.js';
import { Space } from './space.js';

/** One thread's tools for the structure on one pool. */
export class Extension {
  readonly region: Region;
  readonly objects: Objects;
  readonly space: Space;
  readonly peers: Peers;
  /**
   * Set `call.committed` straight after the store that makes a call's change, with no function call between. If
   * anything throws after that, the call still returns.
   */
  readonly call: { committed: boolean };
  readonly #heap: Heap;

  constructor(heap: Heap, region: Region) {
    this.region = region;
    this.objects = new Objects(heap);
    this.space = new Space(heap);
    this.peers = new Peers(heap);
    this.call = heap;
    this.#heap = heap;
  }

  locks<Owner>(words: Int32Array, owner: Owner, repair: (owner: Owner, lock: number) => void): Locks<Owner> {
    return new Locks(this.#heap, words, owner, repair);
  }
}

const states = new WeakMap<Heap, unknown>();

/** What one public object of a structure holds: a `Pool` of its own, and the state that all of the thread's share. */
export class ThreadContext<State> {
  readonly pool: Pool;
  readonly state: State;
  readonly #heap: Heap;

  /** `makeState` runs once for each thread. */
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

  /** Throws `ERR_ZS_CLOSED` if the pool is detached or destroyed. */
  assertOpen(): void {
    heapOf(this.pool);
  }

  /** Begins a call whose only work on the pool is `Objects.pinOutsideCall`. */
  enter(): void {
    enter(heapOf(this.pool));
  }

  /**
   * Runs `body(state, argument)` as one call. If it throws, its drafts and pins go and its locks are repaired, as if
   * the thread had died. That sweeps the pool, so an everyday refusal is a result, and is thrown after the call.
   * Once it has committed, the call returns `done` whatever happens. No code of a user's may run in it.
   */
  call<A, R>(body: (state: State, argument: A) => R, argument: A, done?: R): R {
    return this.#run(enter(heapOf(this.pool)), body, argument, done);
  }

  /**
   * As `call`, to give up what the thread holds. It works after this context's `detach` too, while the thread has another.
   * After the last, or `destroy`, it does nothing, since the thread holds nothing any more.
   */
  cleanUp<A>(body: (state: State, argument: A) => unknown, argument: A): void {
    if (!this.#heap.hasLeft && !isDestroyed(this.#heap)) this.#run(enter(this.#heap), body, argument, undefined);
  }

  #run<A, R>(heap: Heap, body: (state: State, argument: A) => R, argument: A, done: R | undefined): R {
    try {
      return transaction(heap, body, this.state, argument, done as R);
    } catch (error) {
      // The drafts may be large, and this thread may not call again for long.
      if (error instanceof ZsmallocError) enter(heap);
      throw error;
    }
  }
}
