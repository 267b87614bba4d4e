/** Implements `Namespace`: it adds the prefix to each key, encodes and decodes values, and keeps local copies. */
import { orDefault, toFunction, toInteger, toOptions, toSignal } from '../../arguments.js';
import { show, ZsmallocError } from '../../errors.js';
import { yieldToEventLoop } from '../../platform/clock.js';
import { loadOnce } from '../../platform/order.js';
import { textOf } from '../../platform/text.js';
import type { StaleHit } from '../operations/claims.js';
import { Found } from '../operations/read.js';
import { Outcome } from '../operations/write.js';
import { checkKey, toPrefix } from '../records/key.js';
import type { CacheRecord } from '../records/record.js';
import { type SetOptions, ttlOf } from '../table/options.js';
import { Top } from '../table/words.js';
import { type Operations, expiryAfter } from '../operations/operations.js';
import { decode, encode, type Encoding, toEncodings } from '../../encodings/encodings.js';
import { LOAD_OPTIONS, type LoadSettings, toLoadSettings } from './fetch-options.js';
import { readOrLoad } from './fetch.js';
import { LocalCopies } from './local-copies.js';
import { type Encoded, type FetchCall, runLoad } from './run-load.js';
import { AGAIN } from './shared-wait.js';
import type { FetchOptions, LoadContext, Namespace, NamespaceOptions } from './types.js';

const NAMESPACE_OPTIONS = ['encoding', 'localEntries', ...LOAD_OPTIONS] as const;
const FETCH_OPTIONS = ['signal', ...LOAD_OPTIONS] as const;

type Load<R> = (key: string, context: LoadContext) => R | PromiseLike<R>;

export class NamespaceView<T> implements Namespace<T> {
  readonly #operations: Operations;
  readonly #prefix: string;
  readonly #settings: LoadSettings;
  /**
   * The first encoding is for values that only one caller sees. The second is for those of `get` and `fetch`, which may
   * be shared.
   */
  readonly #privateEncoding: Encoding<T>;
  readonly #readEncoding: Encoding<T>;
  readonly #copies: LocalCopies<T> | undefined;
  /** With local copies, the callers of one load share its decoded result too. */
  readonly #loaded: WeakMap<Uint8Array, T> = new WeakMap();

  constructor(operations: Operations, prefix: string, userOptions: NamespaceOptions<T>) {
    const options = toOptions(userOptions, NAMESPACE_OPTIONS);
    const localEntries = toInteger('localEntries', orDefault(options.localEntries, 0), 0, 2 ** 23);
    const [privateEncoding, shared] = toEncodings<T>(options.encoding);
    checkKey(toPrefix(prefix));
    this.#operations = operations;
    this.#prefix = prefix;
    const { ttlMs } = operations.table.settings;
    this.#settings = toLoadSettings(options, { ttlMs, staleMs: 0, onStaleError: undefined, timeoutMs: undefined });
    this.#privateEncoding = privateEncoding;
    this.#readEncoding = localEntries > 0 ? shared : privateEncoding;
    this.#copies = localEntries > 0 ? new LocalCopies(operations.table, localEntries) : undefined;
  }

  get(key: string): T | undefined {
    this.#operations.context.assertOpen();
    const copy = this.#copies?.use(key);
    return copy !== undefined ? copy.value : this.#getShared(key);
  }

  set(key: string, value: T, options?: SetOptions): this {
    const ttlMs = ttlOf(options, this.#settings.ttlMs);
    const fullKey = this.#fullKey(key);
    const encoded = encode(this.#privateEncoding, fullKey, value);
    this.#operations.set(fullKey, encoded, expiryAfter(ttlMs), this.#settings.staleMs);
    return this;
  }

  async fetch<R extends T | undefined = T>(
    key: string,
    load: Load<R>,
    userOptions?: FetchOptions,
  ): Promise<T | Extract<R, undefined>> {
    const operations = this.#operations;
    const { table } = operations;
    try {
      const call = this.#toFetchCall(key, load, userOptions);
      for (;;) {
        operations.context.assertOpen();
        const copy = this.#copies?.use(key);
        if (copy !== undefined) return copy.value;
        const generationWraps = loadOnce(table.words, Top.GenerationWraps);
        const found = operations.readWithoutLock(call.key) ? Found.Record : readOrLoad(operations, call);
        if (found === Found.Record) return this.#decodeAndKeep(key, table.found, generationWraps);
        if ('reload' in found) return this.#serveStale(key, call, found);
        const loaded = await found;
        if (loaded !== AGAIN) return (loaded && this.#decodeLoaded(call.key, loaded)) as T;
        toSignal(call.signal);
      }
    } finally {
      // A hit, or a load that ends at once, never waits, so a loop of them would keep timers from running.
      const turn = yieldToEventLoop();
      if (turn !== undefined) await turn;
    }
  }

  update(key: string, fn: (old: T | undefined) => T | undefined, options?: SetOptions): void {
    const fullKey = this.#fullKey(key);
    toFunction('fn', fn);
    const next = (old: CacheRecord | undefined): Uint8Array | string | undefined => {
      const value = fn(old && this.#decode(this.#privateEncoding, fullKey, old));
      return value === undefined ? undefined : encode(this.#privateEncoding, fullKey, value);
    };
    this.#operations.update(fullKey, next, ttlOf(options, this.#settings.ttlMs), this.#settings.staleMs);
  }

  has(key: string): boolean {
    return this.#operations.expiryOf(this.#fullKey(key)) !== undefined;
  }

  delete(key: string): boolean {
    return this.#operations.delete(this.#fullKey(key)) === Outcome.Done;
  }

  clear(mistake?: unknown): void {
    // `keys` takes a prefix, so a caller may expect this to.
    if (typeof mistake === 'string') {
      throw new ZsmallocError(
        'ERR_ZS_INVALID_ARGUMENT',
        `clear() takes no prefix. Use cache.deletePrefix(${show(this.#prefix + mistake)}).`,
      );
    }
    this.#operations.deletePrefix(this.#prefix);
  }

  keys(prefix: string = ''): IterableIterator<string> {
    this.#operations.context.assertOpen();
    return map(this.#operations.keys(this.#prefix + toPrefix(prefix)), (fullKey) => fullKey.slice(this.#prefix.length));
  }

  entries(prefix: string = ''): IterableIterator<[string, T]> {
    const pairs = this.#operations.pairs(this.#prefix + toPrefix(prefix), (record, fullKey) =>
      this.#decode(this.#privateEncoding, fullKey, record),
    );
    return map(pairs, ([fullKey, value]): [string, T] => [fullKey.slice(this.#prefix.length), value]);
  }

  #toFetchCall(key: string, load: Load<T | undefined>, userOptions: FetchOptions | undefined): FetchCall {
    const options = userOptions === undefined ? undefined : toOptions(userOptions, FETCH_OPTIONS);
    const fullKey = this.#fullKey(key);
    toFunction('load', load);
    return {
      key: fullKey,
      settings: options === undefined ? this.#settings : toLoadSettings(options, this.#settings),
      signal: toSignal(options?.signal),
      awaited: 0,
      mayWait: true,
      load: async (signal: AbortSignal | undefined): Promise<Encoded> => {
        // Without `timeoutMs` there is no second argument, which a function may use for something else.
        const value = await (signal === undefined
          ? (load as (key: string) => T | undefined)(key)
          : load(key, { signal }));
        if (value === undefined) return undefined;
        const encoded = encode(this.#privateEncoding, fullKey, value);
        // An encoder may use its buffer again before the next step runs.
        return typeof encoded === 'string' ? encoded : new Uint8Array(encoded);
      },
    };
  }

  /** Decodes the stale value in `table.found`, and starts its reload if that falls to this call. It keeps no local copy. */
  #serveStale(key: string, call: FetchCall, { reload }: StaleHit): T {
    try {
      return this.#decode(this.#readEncoding, call.key, this.#operations.table.found);
    } finally {
      // The value is decoded first, because the load may call the cache and overwrite the record.
      if (reload !== undefined) {
        runLoad(this.#operations, call, reload, true)
          .catch((error: unknown): unknown => call.settings.onStaleError?.(error, key))
          // Nobody waits for a reload, so an error of `onStaleError` itself has nowhere to go.
          .catch((): void => {});
      }
    }
  }

  #fullKey(key: string): string {
    checkKey(key);
    return this.#prefix + key;
  }

  #getShared(key: string): T | undefined {
    const { table } = this.#operations;
    const generationWraps = loadOnce(table.words, Top.GenerationWraps);
    return this.#operations.read(this.#fullKey(key), undefined) === Found.Nothing
      ? undefined
      : this.#decodeAndKeep(key, table.found, generationWraps);
  }

  #decodeAndKeep(key: string, record: CacheRecord, generationWraps: number): T {
    // Read these first, because a decoder may call the cache and overwrite the record.
    const origin = { head: record.head, tag: record.tag, expiry: record.expiry, generationWraps };
    const value = this.#decode(this.#readEncoding, this.#prefix + key, record);
    this.#copies?.add(key, value, origin);
    return value;
  }

  #decode(encoding: Encoding<T>, fullKey: string, record: CacheRecord): T {
    return decode(
      encoding,
      fullKey,
      encoding.isText ? this.#operations.stringOf(record) : this.#operations.bytesOf(record),
    );
  }

  /**
   * Decodes a load's result from its stored bytes, so that the caller who missed gets the same value as a later caller.
   */
  #decodeLoaded(fullKey: string, bytes: Uint8Array<ArrayBuffer>): T {
    if (this.#loaded.has(bytes)) return this.#loaded.get(bytes) as T;
    const value = decode(this.#readEncoding, fullKey, this.#readEncoding.isText ? textOf(bytes) : bytes.slice());
    if (this.#copies !== undefined) this.#loaded.set(bytes, value);
    return value;
  }
}

function* map<A, B>(items: Iterable<A>, change: (item: A) => B): IterableIterator<B> {
  for (const item of items) yield change(item);
}
