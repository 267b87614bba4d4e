/** Adapts a `SharedCache` to Keyv's interface for stores. */
import type { SharedCache } from '../cache/index.js';
import { hasCode, invalidArgument } from '../errors.js';

const REFUSALS = ['ERR_ZS_TOO_LARGE', 'ERR_ZS_OUT_OF_MEMORY', 'ERR_ZS_INVALID_ARGUMENT'] as const;

/** A refusal concerns one entry. Any other failure, such as a closed cache, concerns the whole call. */
function falseIfRefused(error: unknown): false {
  if (REFUSALS.some((code) => hasCode(error, code))) return false;
  throw error;
}

function toList<T>(name: string, value: T[]): T[] {
  if (Array.isArray(value)) return value;
  throw invalidArgument(name, 'an array', value);
}

/** A key that is too long for the cache is absent from it, so that a later tier is asked. */
function unlessTooLong<T>(useKey: () => T): T | undefined {
  try {
    return useKey();
  } catch (error) {
    if (hasCode(error, 'ERR_ZS_TOO_LARGE')) return undefined;
    throw error;
  }
}

/**
 * A store for Keyv 5 and 6, and through Keyv 5 for cacheable and cache-manager: `new Keyv({ store: new KeyvSharedCache(cache) })`.
 * Give each Keyv a store of its own. They may share the cache, and `clear` removes only the one's namespace.
 */
export class KeyvSharedCache {
  /** Keyv sets it. A key is stored as `namespace::key`. */
  namespace: string | undefined = undefined;
  /** Keyv 5 offers `iterator` only for a store whose dialect or URL has the name of one that it knows. */
  readonly opts: { dialect: string; url: string } = { dialect: 'zsmalloc', url: 'zsmalloc:iterates-as-redis-does' };
  readonly #cache: SharedCache;
  #isKeyv6: boolean = false;

  constructor(cache: SharedCache) {
    if (typeof cache?.getString !== 'function') throw invalidArgument('cache', 'a SharedCache', cache);
    this.#cache = cache;
  }

  /**
   * @internal Only Keyv 6 reads this, which tells the store its version. With no capabilities declared, Keyv 6 passes
   * lifetimes as Keyv 5 does, so a duration is never mistaken for a timestamp.
   */
  get capabilities(): undefined {
    this.#isKeyv6 = true;
    return undefined;
  }

  /** The stored text, or `undefined`. */
  async get<Value>(key: string): Promise<Value | undefined> {
    return unlessTooLong(() => this.#cache.getString(this.#prefix + key)) as Value | undefined;
  }

  /** As `get`, for each key. */
  async getMany<Value>(keys: string[]): Promise<(Value | undefined)[]> {
    return Promise.all(toList('keys', keys).map((key) => this.get<Value>(key)));
  }

  /**
   * Stores what Keyv has serialized, for `ttl` milliseconds, or else for the cache's own `ttlMs`. If the value is refused,
   * it removes the old one and rejects.
   */
  async set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    try {
      if (typeof value !== 'string') throw invalidArgument("A value from Keyv's serializer", 'a string', value);
      if (typeof ttl === 'number' && ttl < 0) this.#remove(key);
      else this.#cache.set(this.#prefix + key, value, { ttlMs: typeof ttl === 'number' && ttl > 0 ? ttl : undefined });
      return true;
    } catch (error) {
      // A caller with several tiers may ignore the error and update the others, so this one must not serve the old value.
      this.#remove(key);
      throw error;
    }
  }

  /** As `set`, for each entry. The two versions' types disagree about the result, which is whether each was stored. */
  async setMany<Result = void>(entries: { key: string; value: unknown; ttl?: number }[]): Promise<Result> {
    const results = toList('entries', entries).map(({ key, value, ttl }) =>
      this.set(key, value, ttl).catch(falseIfRefused),
    );
    return Promise.all(results) as Promise<Result>;
  }

  /** Whether the key is present. */
  async has(key: string): Promise<boolean> {
    return unlessTooLong(() => this.#cache.has(this.#prefix + key)) ?? false;
  }

  /** As `has`, for each key. */
  async hasMany(keys: string[]): Promise<boolean[]> {
    return Promise.all(toList('keys', keys).map((key) => this.has(key)));
  }

  /** Removes the key, and resolves to whether it was present. */
  async delete(key: string): Promise<boolean> {
    return this.#remove(key);
  }

  /** Resolves to whether each key was present for Keyv 6, and to whether all were for Keyv 5. */
  async deleteMany<Result = boolean>(keys: string[]): Promise<Result> {
    const results = await Promise.all(toList('keys', keys).map((key) => this.delete(key)));
    return (this.#isKeyv6 ? results : results.every(Boolean)) as Result;
  }

  /** Removes this namespace's keys, and no others. */
  async clear(): Promise<void> {
    this.#cache.deletePrefix(this.#prefix);
  }

  /** This namespace's keys, each with its stored text. */
  async *iterator<Value>(): AsyncGenerator<(string | Awaited<Value>)[], void> {
    yield* unlessTooLong(() => this.#cache.namespace(this.#prefix, { encoding: 'string' }))?.entries() ?? [];
  }

  /** It does nothing: the cache is yours to detach. */
  async disconnect(): Promise<void> {}

  /** There are no events, since each failure rejects its call. */
  on(): this {
    return this;
  }

  #remove(key: string): boolean {
    return unlessTooLong(() => this.#cache.delete(this.#prefix + key)) ?? false;
  }

  /** The namespace is escaped, so that no namespace's prefix starts with another's. */
  get #prefix(): string {
    const namespace = this.namespace ?? '';
    return `${/[:%]/.test(namespace) ? namespace.replaceAll('%', '%25').replaceAll(':', '%3A') : namespace}::`;
  }
}
