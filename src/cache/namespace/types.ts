/** Declares the public types of a namespace. */
import type { Bytes, Signal } from '../../arguments.js';
import type { Codec, EncodingOption } from '../../encodings/types.js';
import type { SetOptions } from '../table/options.js';

export type { Bytes, Codec, EncodingOption, Signal };

/** What `load` gets as its second argument, only if `timeoutMs` is set. */
export interface LoadContext {
  /** An `AbortSignal` that aborts when the load is given up. */
  readonly signal: typeof globalThis extends { AbortSignal: { prototype: infer S } } ? S : Signal;
}

/** How `fetch` loads. A namespace has the defaults, and each call may override them. */
export interface LoadOptions {
  /**
   * For this long after an entry has expired, `fetch` returns its old value at once, and one caller among all threads and
   * processes reloads it in the background. To every other call the entry has expired. Default 0.
   */
  staleMs?: number | undefined;
  /** Hears of a background reload that failed. The old value stays. By default such a failure is silent. */
  onStaleError?: ((error: unknown, key: string) => unknown) | undefined;
  /** A load that takes longer is given up: its callers get `ERR_ZS_TIMEOUT`, and its result is not stored. */
  timeoutMs?: number | undefined;
}

export interface NamespaceOptions<T> extends LoadOptions {
  /** How values are stored. Default `'json'`. `'string'` and `'bytes'` need a `T` that can be a string, or bytes. */
  encoding?: EncodingOption<T> | undefined;
  /** How long an entry lasts, unless its call says otherwise. By default, as the cache's. */
  ttlMs?: number | undefined;
  /**
   * How many decoded values this view keeps, to return again for as long as the shared entry is that very one. Callers
   * then get the same object, so JSON values are frozen. Default 0.
   */
  localEntries?: number | undefined;
}

export interface FetchOptions extends SetOptions, LoadOptions {
  /** Ends this caller's wait. Once all of a thread's callers have aborted, its load is given up and not stored. */
  signal?: Signal | undefined;
}

/**
 * A typed view of the keys of a `SharedCache` that start with one prefix. Its own keys leave the prefix out. It gives values
 * of type `T`, and takes those of type `Input`.
 */
export interface Namespace<T, Input = T> {
  /** The decoded value, or `undefined`. */
  get(key: string): T | undefined;
  /** Encodes and stores the value. */
  set(key: string, value: Input, options?: SetOptions): this;
  /** As below. With `timeoutMs`, `load` gets a second argument. */
  fetch<R extends Input | undefined = Input>(
    key: string,
    load: (key: string, context: LoadContext) => R | PromiseLike<R>,
    options: FetchOptions & { timeoutMs: number },
  ): Promise<T | Extract<R, undefined>>;
  /**
   * The value; or else `load(key)` runs once for all threads, and its result is stored and given to all who wait. A result
   * of `undefined` is not stored. Nor is any, if the key is set or deleted meanwhile. A caller that has waited for
   * another thread's load in vain runs its own.
   */
  fetch<R extends Input | undefined = Input>(
    key: string,
    load: (key: string) => R | PromiseLike<R>,
    options?: FetchOptions,
  ): Promise<T | Extract<R, undefined>>;
  /**
   * Atomically replaces the value by what `fn` makes of it, or deletes it if that is `undefined`. `fn` runs again if the
   * value changes meanwhile. An entry that exists keeps its expiry, and `ttlMs` is for one that this call creates.
   */
  update(key: string, fn: (old: T | undefined) => Input | undefined, options?: SetOptions): void;
  /** Whether the key is present. It does not count as a use. */
  has(key: string): boolean;
  /** Removes the key, and returns whether it was present. */
  delete(key: string): boolean;
  /** Removes every key of this namespace. To remove some, use the cache's `deletePrefix`. */
  clear(): void;
  /** Each key with this further prefix that is present throughout, once, in no useful order. */
  keys(prefix?: string): IterableIterator<string>;
  /** As `keys`, with each decoded value. It does not count as a use. */
  entries(prefix?: string): IterableIterator<[string, T]>;
}

/** A namespace that was made with `timeoutMs`, so that every `load` gets a second argument. */
export interface TimedNamespace<T, Input = T> extends Namespace<T, Input> {
  /** As a `Namespace`'s. */
  fetch<R extends Input | undefined = Input>(
    key: string,
    load: (key: string, context: LoadContext) => R | PromiseLike<R>,
    options?: FetchOptions,
  ): Promise<T | Extract<R, undefined>>;
}
