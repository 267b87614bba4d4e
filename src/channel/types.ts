/** The public types of a channel's messages and options. */
import type { Bytes, Signal } from '../arguments.js';
import type { OpenOptions, PoolOptions } from '../extension/index.js';

/** With no encoding, a message arrives as the kind that was sent. */
export type Message = string | Uint8Array;

/** What a `Channel<T>` sends: a `T`, or any `Bytes` if it delivers bytes. */
export type Sendable<T> = T | (Uint8Array extends T ? Bytes : never);

export interface ChannelOptions extends Omit<PoolOptions, 'capacity' | 'maxObjects' | 'maxObjectSize'> {
  /** Bytes of memory for the messages that wait or are being handled, rounded up to whole pages. Senders wait when it is used up. */
  capacity: number;
  /** The most messages that wait or are being handled. Default `capacity / 64`. */
  maxMessages?: number | undefined;
}

/** With none of the options of `create`, `open` only attaches. */
export type ChannelOpenOptions = Partial<Omit<ChannelOptions, 'name'>> & OpenOptions;

/** With these two, an error of the function's does not end the loop: its message is tried again, or given up. */
export type ConsumeSyncOptions<T = Message> =
  | {
      /** How often a message is handled at most. An attempt whose thread died counts too. */
      maxAttempts: number;
      /**
       * Gets a message that has had its attempts, or the bytes of one that cannot be decoded. `error` is the last one,
       * or `undefined` if this thread does not have it. The message leaves once this has returned or resolved.
       */
      onGiveUp: (message: T | Uint8Array, error: unknown) => unknown;
    }
  | { maxAttempts?: undefined; onGiveUp?: undefined };

export type ConsumeOptions<T = Message> = ConsumeSyncOptions<T> & {
  /** Ends the call, once the messages that it has are finished. */
  signal?: Signal | undefined;
  /** How many messages are handled at once. Default 1. */
  concurrency?: number | undefined;
};
