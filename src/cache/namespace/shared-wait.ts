/** Lets several callers of `fetch` in one thread wait for the same load, and lets each leave by itself. */
import type { Signal } from '../../arguments.js';
import { onAbort } from '../../platform/abort.js';
import { after } from '../../platform/timer.js';
import type { Claim } from '../operations/claims.js';
import type { Operations } from '../operations/operations.js';
import type { Table } from '../table/table.js';

/**
 * A load's encoded result. `undefined` means that it found nothing, and `AGAIN` tells the caller to look in the cache
 * again.
 */
export type Loaded = Uint8Array<ArrayBuffer> | undefined | typeof AGAIN;
export const AGAIN: unique symbol = Symbol('again');

/** How long one caller waits at most. `expire` then returns that caller's result, or a rejected promise. */
export interface TimeLimit {
  readonly ms: number;
  readonly expire: () => Loaded | Promise<never>;
}

interface Caller {
  readonly operations: Operations;
  readonly resolve: (loaded: Loaded | Promise<never>) => void;
  readonly reject: (error: unknown) => void;
  readonly removeAbortListener: () => void;
  readonly cancelTimer: (() => void) | undefined;
}

/** It keeps no reference to a caller that has left, and ends when the last leaves. */
export class SharedWait {
  readonly operations: Operations;
  /** True until the user's function has returned its promise. */
  isStarting: boolean = false;
  isOver: boolean = false;
  readonly #callers: Set<Caller> = new Set();
  readonly #cleanUp: () => void;

  constructor(operations: Operations, cleanUp: () => void) {
    this.operations = operations;
    this.#cleanUp = cleanUp;
    waitsOf(operations).all.add(this);
  }

  join(operations: Operations, signal: Signal | undefined, limit?: TimeLimit): Promise<Loaded> {
    return new Promise((resolve, reject): void => {
      const removeAbortListener = onAbort(signal, (): void => this.#remove(caller).reject(signal?.reason));
      const cancelTimer = limit && after(limit.ms, (): void => this.#remove(caller).resolve(limit.expire()));
      const caller: Caller = { operations, resolve, reject, removeAbortListener, cancelTimer };
      this.#callers.add(caller);
    });
  }

  resolve(loaded: Loaded): void {
    for (const caller of this.#callers) this.#remove(caller).resolve(loaded);
  }

  reject(error: unknown): void {
    for (const caller of this.#callers) this.#remove(caller).reject(error);
  }

  /** Makes the callers that depend on `operations`, which is about to close, look in the cache again. */
  leave(operations: Operations): void {
    for (const caller of this.#callers)
      if (operations === this.operations || operations === caller.operations) this.#remove(caller).resolve(AGAIN);
  }

  #remove(caller: Caller): Caller {
    caller.removeAbortListener();
    caller.cancelTimer?.();
    this.#callers.delete(caller);
    if (this.#callers.size > 0) return caller;
    this.isOver = true;
    waitsOf(this.operations).all.delete(this);
    this.#cleanUp();
    return caller;
  }
}

export interface RunningLoad {
  readonly wait: SharedWait;
  readonly claim: Claim;
  readonly timeoutMs: number;
}

/** What one thread's callers wait for. */
interface Waits {
  readonly all: Set<SharedWait>;
  /** The latest load of each key that this thread runs. */
  readonly runningLoads: Map<string, RunningLoad>;
  /** The waits for other threads' loads, by ticket and key. */
  readonly watches: Map<string, SharedWait>;
}

const waitsByTable = new WeakMap<Table, Waits>();

export function waitsOf({ table }: Operations): Waits {
  const waits = waitsByTable.get(table) ?? { all: new Set(), runningLoads: new Map(), watches: new Map() };
  waitsByTable.set(table, waits);
  return waits;
}

/** Ends the loads and the waits of a `SharedCache` that is about to close. Their callers look again. */
export function giveUpLoads(operations: Operations): void {
  for (const wait of waitsOf(operations).all) wait.leave(operations);
}

/** Ends all of this thread's loads and waits, in a cache that is destroyed. */
export function giveUpAllLoads(operations: Operations): void {
  for (const wait of waitsOf(operations).all) wait.resolve(AGAIN);
}
