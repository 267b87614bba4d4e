import { orDefault, toFunction, toInteger, toOptions, toSignal } from '../../arguments.js';
import { show, ZsmallocError } from '../../errors.js';
import { yieldToEventLoop } from '../../platform/clock.js';
import { loadOnce } from '../../platform/order.js';
import { textOf } from '../../platform/text.js';
import { Found } from '../operations/read.js';
import { Outcome } from '../operations/store.js';
import { checkKey, toPrefix } from '../records/key.js';
import type { CacheRecord } from '../records/record.js';
import { type SetOptions, toTtl, ttlOf } from '../table/options.js';
import { Top } from '../table/words.js';
import { type Access, expiryAfter } from '../operations/access.js';
import { decode, encode, type Encoding, toEncodings } from './encodings.js';
import { AGAIN, type Order, readOrLoad } from './loads.js';
import { LocalCopies } from './local-copies.js';
import type { FetchOptions, Namespace, NamespaceOptions } from './types.js';

export class View<T> implements Namespace<T> {
  readonly #access: Access;
  readonly #prefix: string;
  readonly #ttlMs: number;
  /** For values that one caller has to itself, and for those of `get` and `fetch`. */
  readonly #own: Encoding<T>;
  readonly #given: Encoding<T>;
  readonly #copies: LocalCopies<T> | undefined;
  /** With local copies, the callers of one load share its decoded result too. */
  readonly #loaded: WeakMap<Uint8Array, T> = new WeakMap();

  constructor(access: Access, prefix: string, given: NamespaceOptions<T>) {
    const options = toOptions(given, ['encoding', 'ttlMs', 'localEntries']);
    const localEntries = toInteger('localEntries', orDefault(options.localEntries, 0), 0, 2 ** 23);
    const [own, shared] = toEncodings<T>(options.encoding);
    checkKey(toPrefix(prefix));
    this.#access = access;
    this.#prefix = prefix;
    this.#ttlMs = toTtl(options.ttlMs, access.table.settings.ttlMs);
    this.#own = own;
    this.#given = localEntries > 0 ? shared : own;
    this.#copies = localEntries > 0 ? new LocalCopies(access.table, localEntries) : undefined;
  }

  get(key: string): T | undefined {
    this.#access.context.assertOpen();
    const copy = this.#copies?.use(key);
    return copy !== undefined ? copy.value : this.#getShared(key);
  }

  set(key: string, value: T, options?: SetOptions): this {
    const ttlMs = ttlOf(options, this.#ttlMs);
    const whole = this.#whole(key);
    const encoded = encode(this.#own, whole, value);
    this.#access.set(whole, encoded, expiryAfter(ttlMs));
    return this;
  }

  async fetch<R extends T | undefined = T>(
    key: string,
    load: (key: string) => R | PromiseLike<R>,
    given: FetchOptions = {},
  ): Promise<T | Extract<R, undefined>> {
    const access = this.#access;
    const { table } = access;
    try {
      const order = this.#toOrder(key, load, given);
      for (;;) {
        access.context.assertOpen();
        const copy = this.#copies?.use(key);
        if (copy !== undefined) return copy.value;
        const generationWraps = loadOnce(table.words, Top.GenerationWraps);
        const found = access.peek(order.key) ? Found.Record : readOrLoad(access, order);
        if (found === Found.Record) return this.#take(key, table.found, generationWraps);
        const loaded = await found;
        if (loaded !== AGAIN) return (loaded && this.#decodeLoaded(order.key, loaded)) as T;
        toSignal(order.signal);
      }
    } finally {
      // A hit, or a load that ends at once, never waits, so a loop of them would keep timers from running.
      const turn = yieldToEventLoop();
      if (turn !== undefined) await turn;
    }
  }

  update(key: string, fn: (old: T | undefined) => T | undefined, options?: SetOptions): void {
    const whole = this.#whole(key);
    toFunction('fn', fn);
    const next = (old: CacheRecord | undefined): Uint8Array | string | undefined => {
      const value = fn(old && this.#decode(this.#own, whole, old));
      return value === undefined ? undefined : encode(this.#own, whole, value);
    };
    this.#access.update(whole, next, ttlOf(options, this.#ttlMs));
  }

  has(key: string): boolean {
    return this.#access.expiryOf(this.#whole(key)) !== undefined;
  }

  delete(key: string): boolean {
    return this.#access.delete(this.#whole(key)) === Outcome.Done;
  }

  clear(mistake?: unknown): void {
    // `keys` takes a prefix, so a caller may expect this to.
    if (typeof mistake === 'string') {
      throw new ZsmallocError(
        'ERR_ZS_INVALID_ARGUMENT',
        `clear() takes no prefix. Use cache.deletePrefix(${show(this.#prefix + mistake)}).`,
      );
    }
    this.#access.deletePrefix(this.#prefix);
  }

  keys(prefix: string = ''): IterableIterator<string> {
    this.#access.context.assertOpen();
    return map(this.#access.keys(this.#prefix + toPrefix(prefix)), (whole) => whole.slice(this.#prefix.length));
  }

  entries(prefix: string = ''): IterableIterator<[string, T]> {
    const pairs = this.#access.pairs(this.#prefix + toPrefix(prefix), (record, whole) =>
      this.#decode(this.#own, whole, record),
    );
    return map(pairs, ([whole, value]): [string, T] => [whole.slice(this.#prefix.length), value]);
  }

  #toOrder(key: string, load: (key: string) => T | undefined | PromiseLike<T | undefined>, given: FetchOptions): Order {
    const options = toOptions(given, ['ttlMs', 'signal']);
    const whole = this.#whole(key);
    toFunction('load', load);
    return {
      key: whole,
      ttlMs: toTtl(options.ttlMs, this.#ttlMs),
      signal: toSignal(options.signal),
      awaited: 0,
      load: async (): Promise<Uint8Array<ArrayBuffer> | string | undefined> => {
        const value = await load(key);
        if (value === undefined) return undefined;
        const encoded = encode(this.#own, whole, value);
        // An encoder may use its buffer again before the next step runs.
        return typeof encoded === 'string' ? encoded : new Uint8Array(encoded);
      },
    };
  }

  #whole(key: string): string {
    checkKey(key);
    return this.#prefix + key;
  }

  #getShared(key: string): T | undefined {
    const { table } = this.#access;
    const generationWraps = loadOnce(table.words, Top.GenerationWraps);
    return this.#access.read(this.#whole(key), undefined) === Found.Nothing
      ? undefined
      : this.#take(key, table.found, generationWraps);
  }

  #take(key: string, record: CacheRecord, generationWraps: number): T {
    // First, because a decoder may call the cache.
    const origin = { head: record.head, tag: record.tag, expiry: record.expiry, generationWraps };
    const value = this.#decode(this.#given, this.#prefix + key, record);
    this.#copies?.add(key, value, origin);
    return value;
  }

  #decode(encoding: Encoding<T>, whole: string, record: CacheRecord): T {
    return decode(encoding, whole, encoding.isText ? this.#access.stringOf(record) : this.#access.bytesOf(record));
  }

  /** From what was stored, so that a caller who missed gets what a later one will. */
  #decodeLoaded(whole: string, bytes: Uint8Array<ArrayBuffer>): T {
    if (this.#loaded.has(bytes)) return this.#loaded.get(bytes) as T;
    const value = decode(this.#given, whole, this.#given.isText ? textOf(bytes) : bytes.slice());
    if (this.#copies !== undefined) this.#loaded.set(bytes, value);
    return value;
  }
}

function* map<A, B>(items: Iterable<A>, change: (item: A) => B): IterableIterator<B> {
  for (const item of items) yield change(item);
}
