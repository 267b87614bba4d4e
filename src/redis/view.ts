/** Implements `NearCache`: it reads through the copies while they can be trusted, and writes straight to Redis. */
import { Buffer } from 'node:buffer';
import { orDefault, toOptions } from '../arguments.js';
import { decode, encode, type Encoding } from '../encodings/encodings.js';
import { invalidArgument, ZsmallocError } from '../errors.js';
import { yieldToEventLoop } from '../platform/clock.js';
import type { Argument, Client } from './clients/types.js';
import type { Copies } from './copies.js';
import { type Copy, isUsable, newCopy } from './copy.js';
import type { Link } from './link.js';
import type { Tracker } from './tracker.js';
import type { NearCache, NearCacheSetOptions } from './types.js';

/** What `PTTL` answers for a key with no lifetime. */
const NEVER_EXPIRES = -1;

/** Redis would get U+FFFD for a lone surrogate, and so name another key when it told of a change. */
export function toKey(name: string, value: unknown): string {
  if (typeof value === 'string' && value.isWellFormed()) return value;
  throw invalidArgument(name, 'a string with no lone surrogate', value);
}

/** Returns the arguments of `SET` that give a key its lifetime. */
function lifetimeOf(options: unknown): string[] {
  const ttlMs = orDefault(toOptions(options, ['ttlMs']).ttlMs, Infinity);
  if (ttlMs === Infinity) return [];
  if (typeof ttlMs === 'number' && ttlMs > 0 && ttlMs < 2 ** 53) return ['px', String(Math.ceil(ttlMs))];
  throw invalidArgument('ttlMs', 'a number of milliseconds above 0 and below 2 ** 53, or Infinity', ttlMs);
}

export class NearCacheView<T> implements NearCache<T> {
  readonly #client: Client;
  readonly #copies: Copies;
  readonly #link: Link;
  readonly #prefix: string;
  readonly #encoding: Encoding<T>;

  constructor(client: Client, copies: Copies, link: Link, prefix: string, encoding: Encoding<T>) {
    this.#client = client;
    this.#copies = copies;
    this.#link = link;
    this.#prefix = prefix;
    this.#encoding = encoding;
  }

  async get(key: string): Promise<T | undefined> {
    this.#check(key);
    // A hit never waits, so a loop of them would keep this thread from hearing of changes.
    const turn = yieldToEventLoop();
    if (turn !== undefined) await turn;
    const { tracker } = this.#link;
    const date = Date.now();
    if (!tracker.isTrusted(date) || !this.#copies.canHold(key)) return this.#getFromRedis(key);
    const copy = this.#copies.get(key);
    if (copy !== undefined) {
      if (isUsable(copy, tracker.serverId, date)) return this.#valueOf(key, copy);
      this.#copies.deleteUnusable(key, tracker.serverId);
    }
    return this.#getMissing(key, tracker);
  }

  async set(key: string, value: T, options: NearCacheSetOptions = {}): Promise<void> {
    this.#check(key);
    const lifetime = lifetimeOf(options);
    const encoded = encode(this.#encoding, this.#prefix + key, value);
    // The client may send the bytes later, when the caller or the encoder has changed them, so it gets a copy.
    await this.#write('set', key, typeof encoded === 'string' ? encoded : Buffer.from(encoded), ...lifetime);
  }

  async delete(key: string): Promise<boolean> {
    this.#check(key);
    return Number(await this.#write('del', key)) > 0;
  }

  async close(): Promise<void> {
    this.#link.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #check(key: string): void {
    if (this.#link.isClosed)
      throw new ZsmallocError('ERR_ZS_CLOSED', 'This near cache, or its SharedCache, is closed.');
    toKey('key', key);
  }

  /** A write leaves no copy of its value, since another writer's later value may reach the cache first. */
  async #write(command: 'set' | 'del', key: string, ...args: Argument[]): Promise<unknown> {
    // This throws, before anything is written, if the cache is closed.
    this.#copies.delete(key);
    try {
      return await this.#client.sendForKey(command, this.#prefix + key, ...args);
    } finally {
      // Even a write that failed may have been made. If this thread dies first, the other sharers' trackers do this.
      this.#copies.delete(key);
    }
  }

  async #getMissing(key: string, tracker: Tracker): Promise<T | undefined> {
    let own: Copy | undefined;
    const shared = await this.#copies.fetch(key, async (): Promise<Copy | undefined> => {
      own = await this.#readCopy(key, tracker);
      // A client that has reconnected may have sent the read again, to another server.
      return tracker.hasSameClient ? own : undefined;
    });
    // Another caller's read may have been sent long before this call, so it is judged as a hit is.
    const date = Date.now();
    if (shared !== undefined && tracker.isTrusted(date) && isUsable(shared, tracker.serverId, date))
      return this.#valueOf(key, shared);
    return own !== undefined ? this.#valueOf(key, own) : this.#getFromRedis(key);
  }

  /**
   * Redis may tell of an expiry late, so a copy has its own. That counts from before the read was sent, less a
   * millisecond for the rounding of the two clocks.
   */
  async #readCopy(key: string, { serverId }: Tracker): Promise<Copy> {
    const sentAt = Date.now() - 1;
    const [bytes, reply] = await Promise.all([
      this.#readBytes(key),
      this.#client.sendForKey('pttl', this.#prefix + key),
    ]);
    // A key that has gone between the two commands gives -2, so its copy has expired.
    const ttlMs = Number(reply);
    const expiresAt = bytes === undefined || ttlMs === NEVER_EXPIRES ? Infinity : sentAt + ttlMs;
    return newCopy(serverId, expiresAt, bytes);
  }

  async #readBytes(key: string): Promise<Buffer | undefined> {
    return ((await this.#client.sendForKey('get', this.#prefix + key)) as Buffer | null) ?? undefined;
  }

  async #getFromRedis(key: string): Promise<T | undefined> {
    const bytes = await this.#readBytes(key);
    return bytes && this.#decode(key, bytes, 0, bytes.length);
  }

  #valueOf(key: string, copy: Copy): T | undefined {
    if (copy.bytes !== undefined) {
      copy.value = this.#decode(key, copy.bytes, copy.start, copy.end);
      copy.bytes = undefined;
    }
    return copy.value as T | undefined;
  }

  /** A decoder may keep its bytes, so it gets a copy of them. */
  #decode(key: string, bytes: Buffer, start: number, end: number): T {
    const encoding = this.#encoding;
    const stored = encoding.isText ? bytes.toString(undefined, start, end) : new Uint8Array(bytes.subarray(start, end));
    return decode(encoding, this.#prefix + key, stored);
  }
}
