/** Declares what a near cache needs of a Redis client, whichever package it comes from. */
import type { Buffer } from 'node:buffer';

export type Argument = string | Buffer;

/** The channel on which Redis names the keys that have changed. */
export const INVALIDATIONS: string = '__redis__:invalidate';

export interface Connection {
  /** Sends a command that has no key. Text in its reply comes as a string or a `Buffer`, and so may a number. */
  send(name: 'client' | 'info' | 'ping', ...args: Argument[]): Promise<unknown>;
}

/** The user's client, which carries all reads and writes. */
export interface Client extends Connection {
  /** What the client puts before every key. */
  readonly keyPrefix: Buffer;
  /** The database that the client believes it has selected. */
  readonly database: number;
  /** Whether the client is closed, and will not connect unless it is told to. */
  readonly isClosed: boolean;
  /** Returns a value that changes whenever the client reconnects, or `undefined` while it is not connected. */
  connectionId(): unknown;
  /** Sends a command whose first argument is a key, to which it adds `keyPrefix`. A value comes back as a `Buffer`. */
  sendForKey(name: 'get' | 'pttl' | 'set' | 'del', key: string, ...args: Argument[]): Promise<unknown>;
  /** Makes another connection with the same settings. `onEnd` may be called more than once. */
  newSubscriber(onEnd: () => void): Subscriber;
}

/**
 * A connection that receives invalidations. It speaks RESP2, because ioredis discards RESP3's invalidation messages.
 * It never reconnects, because Redis would have forgotten what it tracked.
 */
export interface Subscriber extends Connection {
  connect(): Promise<unknown>;
  /** Subscribes to `INVALIDATIONS`. The listener gets whole keys, or `null` when a database was flushed. */
  subscribe(listener: (keys: Buffer[] | null) => void): Promise<unknown>;
  /** Lets the process exit while the connection is open. It may be called before `connect`. */
  unref(): void;
  /** Closes at once, in any state, and never throws. */
  destroy(): void;
}
