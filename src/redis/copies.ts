/** Keeps the copies of one prefix in the shared cache, and shares each read from Redis among all who wait for it. */
import { Buffer, isUtf8 } from 'node:buffer';
import { clearInterval, setInterval } from 'node:timers';
import type { Namespace, SharedCache } from '../cache/index.js';
import { UNSAVED_PREFIX } from '../cache/snapshot/unsaved.js';
import { hasCode } from '../errors.js';
import { type Copy, COPY_CODEC, isUsable, parseCopy } from './copy.js';

/** The cache's limit, in UTF-16 units. */
const MAX_KEY_LENGTH = 4096;
/** Thrown through `update` to leave the key alone. A delete would also keep a load in flight from being stored. */
const LEAVE_ALONE = Symbol('leave alone');

/** A hit is read into this, because allocating a buffer would take longer than the rest of it. */
const scratch = Buffer.alloc(64 * 1024);

/** Carries a read's error to all in this thread who wait for it, some of whom may have another client or server. */
class ReadFailure {
  readonly sender: Copies;
  readonly error: unknown;

  constructor(sender: Copies, error: unknown) {
    this.sender = sender;
    this.error = error;
  }
}

export interface CopiesSettings {
  readonly database: number;
  readonly keyPrefix: Buffer;
  readonly prefix: string;
  readonly localEntries: number;
  /** How long a caller waits for a read that another sharer has sent. */
  readonly patienceMs: number;
}

export class Copies {
  readonly #cache: SharedCache;
  readonly #cachePrefix: string;
  readonly #hasLocalEntries: boolean;
  readonly #view: Namespace<Copy>;
  readonly #longestKey: number;
  readonly #patienceMs: number;
  /** How many reads of each key this near cache has in flight. */
  readonly #reads: Map<string, number> = new Map();

  constructor(cache: SharedCache, { database, keyPrefix, prefix, localEntries, patienceMs }: CopiesSettings) {
    // A key of Redis has one copy, however its sharers divide it into `keyPrefix`, `prefix` and key, so a write through
    // any of them ends it.
    const start = isUtf8(keyPrefix) ? `:${keyPrefix.toString()}` : `#${keyPrefix.toString('hex')}:`;
    const cachePrefix = `${UNSAVED_PREFIX}${database}${start}${prefix}`;
    this.#cache = cache;
    this.#cachePrefix = cachePrefix;
    this.#hasLocalEntries = localEntries > 0;
    this.#view = cache.namespace(cachePrefix, { encoding: COPY_CODEC, localEntries });
    this.#longestKey = MAX_KEY_LENGTH - cachePrefix.length;
    this.#patienceMs = patienceMs;
  }

  /** Whether the key is short enough to have a copy. `get` and `fetch` take no other. */
  canHold(key: string): boolean {
    return key.length <= this.#longestKey;
  }

  /** The copy's bytes may be spoiled by the next call of `get` in this thread. */
  get(key: string): Copy | undefined {
    if (this.#hasLocalEntries) return this.#view.get(key);
    const length = this.#cache.getInto(this.#cachePrefix + key, scratch);
    if (length === undefined) return undefined;
    return length <= scratch.length ? parseCopy(scratch, length) : this.#view.get(key);
  }

  /** Ends the key's copy, and keeps every read that is in flight from becoming one. */
  delete(key: string): void {
    if (this.canHold(key)) this.#view.delete(key);
    else this.assertOpen();
  }

  /** Throws `ERR_ZS_CLOSED` if the cache is detached or destroyed. */
  assertOpen(): void {
    this.#cache.has('');
  }

  get isOpen(): boolean {
    try {
      this.assertOpen();
      return true;
    } catch (error) {
      return !hasCode(error, 'ERR_ZS_CLOSED');
    }
  }

  /** As `delete`, for all keys. */
  clear(): void {
    this.#view.clear();
  }

  /** Removes the key's copy if it has expired or is another server's. Many callers may do this at once. */
  deleteUnusable(key: string, serverId: number): void {
    try {
      this.#view.update(key, (copy): undefined => {
        if (copy === undefined || isUsable(copy, serverId, Date.now())) throw LEAVE_ALONE;
      });
    } catch (error) {
      if (error !== LEAVE_ALONE) throw error;
    }
  }

  /**
   * Gives the key's copy, for which `read` runs once among all sharers. It gives `undefined` if `read` did, if the
   * cache has no room for the copy, or if another near cache's read has failed.
   */
  fetch(key: string, read: () => Promise<Copy | undefined>): Promise<Copy | undefined> {
    const load = (): Promise<Copy | undefined> => {
      this.#countReads(key, 1);
      return read()
        .catch((error: unknown) => Promise.reject(new ReadFailure(this, error)))
        .finally(() => this.#countReads(key, -1));
    };
    // The sharer that is reading may be blocked, or its link silent. Deleting the key releases all who wait for it.
    const takeOver = async (): Promise<Copy | undefined> => {
      if (!this.#view.has(key)) this.#view.delete(key);
      return this.#view.fetch(key, load);
    };
    let timer: ReturnType<typeof setInterval>;
    return new Promise<Copy | undefined>((resolve, reject): void => {
      timer = setInterval(() => this.#reads.has(key) || takeOver().then(resolve, reject), this.#patienceMs).unref();
      this.#view.fetch(key, load).then(resolve, reject);
    })
      .catch((error: unknown): undefined => {
        if (error instanceof ReadFailure) {
          if (error.sender === this) throw error.error;
        } else if (!hasCode(error, 'ERR_ZS_TOO_LARGE') && !hasCode(error, 'ERR_ZS_OUT_OF_MEMORY')) throw error;
      })
      .finally(() => clearInterval(timer));
  }

  #countReads(key: string, change: number): void {
    const count = (this.#reads.get(key) ?? 0) + change;
    if (count === 0) this.#reads.delete(key);
    else this.#reads.set(key, count);
  }
}
