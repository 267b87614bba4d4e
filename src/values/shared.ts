/** The reference to a shared value, which is all that a message carries of it. */
import { invalidArgument, show, ZsmallocError } from '../errors.js';
import type { Handle } from '../layout/handle.js';

declare const valueType: unique symbol;

/** Names a value in a pool. Put it in any number of messages: it costs each the same, whatever the value's size. */
export interface Shared<T> {
  /** The pool's `buffer`. */
  readonly buffer: SharedArrayBuffer;
  /** The object that holds the value. */
  readonly handle: Handle;
  /** Carries the value's type for the compiler. It does not exist at run time. */
  readonly [valueType]?: T;
}

/** @internal Checks the form of a reference. Attaching to its buffer checks the rest. */
export function toShared(given: unknown): Shared<unknown> {
  const { buffer, handle } = (given ?? {}) as Partial<Shared<unknown>>;
  if (typeof buffer === 'object' && typeof handle === 'number') return { buffer, handle };
  throw invalidArgument('shared', 'the { buffer, handle } that share() returned', given);
}

/** @internal */
export function releasedError(poolName: string): ZsmallocError {
  return new ZsmallocError(
    'ERR_ZS_INVALID_HANDLE',
    `This value is no longer in pool ${show(poolName)}: it was released, or its scope has closed. ` +
      'Release it only after every task that uses it has begun its loan. With "using", await the tasks in that block, ' +
      'with Promise.allSettled if one may fail.',
  );
}
