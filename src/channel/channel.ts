/**
 * The public class `Channel`. Its calls go on in these files:
 *
 *   send      send.ts (waits)    ─► enqueue.ts (stores to shared memory), with fairness.ts while the channel is full
 *   receive   receive.ts (waits) ─► dequeue.ts and in-flight.ts (stores to shared memory)
 *   consume   consume.ts (loops) ─► handler.ts (retries, or gives up) ─► dequeue.ts and in-flight.ts
 *
 * `words.ts` has the shared words, and `queue.ts` what each thread keeps for itself.
 */
/// <reference lib="esnext.disposable" preserve="true" />
import { type Signal, toFunction } from '../arguments.js';
import type { EncodingOption } from '../encodings/types.js';
import { refuseConstruction } from '../errors.js';
import { Region, type Extension, type Pool, type RegionPlan, ThreadContext } from '../extension/index.js';
import { INSPECT, type Inspect } from '../platform/host.js';
import { checkQueue } from './check.js';
import { consumeAsync, consumeSync } from './consume.js';
import { countPending, countWaiting } from './dequeue.js';
import { close } from './enqueue.js';
import { iterate } from './iterator.js';
import { encodeMessage, type MessageEncoding } from './messages.js';
import {
  attachEncodingOf,
  attemptLimitOf,
  signalOf,
  splitEncoding,
  timeoutOf,
  toChannelSettings,
  toConsumeSettings,
} from './options.js';
import { Queue } from './queue.js';
import { receiveAsync, receiveSync, tryReceive } from './receive.js';
import { scanForDead, repairQueue } from './repair.js';
import { closeAfterSends, sendAsync, sendSync, trySend } from './send.js';
import type {
  ChannelOpenOptions,
  ChannelOptions,
  ConsumeOptions,
  ConsumeSyncOptions,
  Message,
  Sendable,
} from './types.js';
import { withYield } from './waiting.js';
import { CHANNEL, Control, planRegion } from './words.js';

/**
 * A bounded queue between any number of threads. Each message goes to one receiver, in the order in which the sends
 * took effect. Messages are strings and bytes, or with the option `encoding` values of type `T`.
 */
export class Channel<T = Message> {
  readonly #context: ThreadContext<Queue>;
  readonly #encoding: MessageEncoding;

  private constructor(region: Region, encoding: MessageEncoding) {
    if (!(region instanceof Region)) refuseConstruction('Channel');
    this.#encoding = encoding;
    this.#context = new ThreadContext(region, (extension: Extension): Queue => new Queue(extension, repairQueue));
  }

  // The signatures with no encoding come first for an argument of type `any`, and last for `list.map(Channel.create)`.
  /** Makes a channel and attaches this thread. */
  static create(options: ChannelOptions & { encoding?: undefined }): Channel;
  /** Makes a channel, and an object that sends and receives strings. */
  static create<T extends string = string>(options: ChannelOptions & { encoding: 'string' }): Channel<T>;
  /** Makes a channel, and an object that sends and receives bytes. */
  static create(options: ChannelOptions & { encoding: 'bytes' }): Channel<Uint8Array>;
  /** Makes a channel, and an object that sends and receives values of a type. */
  static create<T = unknown>(options: ChannelOptions & { encoding: EncodingOption<T> }): Channel<T>;
  /** Makes a channel and attaches this thread. */
  static create(options: ChannelOptions): Channel;
  static create(options: unknown): object {
    const [encoding, rest] = splitEncoding(options);
    return new Channel(Region.create(CHANNEL, planChannel(rest)), encoding);
  }

  /** Opens a channel in this thread, with no encoding. */
  static attach(buffer: SharedArrayBuffer, options: { encoding?: undefined } | undefined): Channel;
  /** Opens a channel in this thread, as an object that sends and receives strings. */
  static attach<T extends string = string>(buffer: SharedArrayBuffer, options: { encoding: 'string' }): Channel<T>;
  /** Opens a channel in this thread, as an object that sends and receives bytes. */
  static attach(buffer: SharedArrayBuffer, options: { encoding: 'bytes' }): Channel<Uint8Array>;
  /** Opens a channel in this thread, as an object that sends and receives values of a type. */
  static attach<T = unknown>(buffer: SharedArrayBuffer, options: { encoding: EncodingOption<T> }): Channel<T>;
  /** Opens a channel in this thread, from its `buffer`. Attaching again is cheap. */
  static attach(buffer: SharedArrayBuffer): Channel;
  static attach(buffer: SharedArrayBuffer, options?: unknown): object {
    const encoding = attachEncodingOf(options);
    return new Channel(Region.attach(CHANNEL, buffer), encoding);
  }

  /**
   * Opens the channel of this name, which all of this user's processes on a Linux machine share. If there is none, it
   * makes one from the options, or with no options throws `ERR_ZS_NOT_FOUND`. It lasts until `destroy` or a reboot.
   */
  static open(name: string, options?: ChannelOpenOptions & { encoding?: undefined }): Channel;
  /** Opens the channel of this name, as an object that sends and receives strings. */
  static open<T extends string = string>(
    name: string,
    options: ChannelOpenOptions & { encoding: 'string' },
  ): Channel<T>;
  /** Opens the channel of this name, as an object that sends and receives bytes. */
  static open(name: string, options: ChannelOpenOptions & { encoding: 'bytes' }): Channel<Uint8Array>;
  /** Opens the channel of this name, as an object that sends and receives values of a type. */
  static open<T = unknown>(name: string, options: ChannelOpenOptions & { encoding: EncodingOption<T> }): Channel<T>;
  static open(name: string, options: unknown = {}): object {
    const [encoding, rest] = splitEncoding(options);
    const attach = (buffer: SharedArrayBuffer): Channel<unknown> =>
      new Channel(Region.attach(CHANNEL, buffer), encoding);
    return Region.openByName(CHANNEL, name, rest, planChannel, attach);
  }

  /** Holds all state. Send it to other threads, and `attach` there. */
  get buffer(): SharedArrayBuffer {
    return this.#context.pool.buffer;
  }

  /** For `startCompactor`, `watch`, `ready` and `stats`. Its objects are the messages: leave them alone. */
  get pool(): Pool {
    return this.#context.pool;
  }

  /** The messages that wait. Those that are being handled do not count. */
  get size(): number {
    return this.#context.call(countWaiting, undefined);
  }

  /** The messages that wait or are being handled. */
  get pending(): number {
    return this.#context.call(countPending, undefined);
  }

  /** Whether any thread has closed the channel. */
  get closed(): boolean {
    this.#context.assertOpen();
    return this.#context.state.isClosed;
  }

  /** Sends a copy, or returns `false` if there is no room now. A message that can never fit gets `ERR_ZS_TOO_LARGE`. */
  trySend(message: Sendable<T>): boolean {
    return trySend(this.#context, encodeMessage(this.#encoding, message));
  }

  /** Sends a copy, and waits for room without blocking. One thread's pending sends keep their order. */
  send(message: Sendable<T>, options?: { signal?: Signal | undefined }): Promise<void> {
    try {
      return withYield(sendAsync(this.#context, encodeMessage(this.#encoding, message), signalOf(options)));
    } catch (error) {
      return withYield(Promise.reject(error));
    }
  }

  /** Sends a copy, and blocks this thread until there is room. After `timeoutMs` it throws `ERR_ZS_TIMEOUT`. */
  sendSync(message: Sendable<T>, options?: { timeoutMs?: number | undefined }): void {
    sendSync(this.#context, encodeMessage(this.#encoding, message), timeoutOf(options));
  }

  /** The next message as a private copy, or `undefined` if none waits. */
  tryReceive(): T | undefined {
    return tryReceive(this.#context, this.#encoding) as T | undefined;
  }

  /** Waits for the next message without blocking. `undefined` means that the channel is closed and empty. */
  receive(options?: { signal?: Signal | undefined }): Promise<T | undefined> {
    try {
      return withYield(receiveAsync(this.#context, this.#encoding, signalOf(options)) as T | undefined);
    } catch (error) {
      return withYield(Promise.reject(error));
    }
  }

  /** As `receive`, but blocks this thread. After `timeoutMs` it throws `ERR_ZS_TIMEOUT`. */
  receiveSync(options?: { timeoutMs?: number | undefined }): T | undefined {
    return receiveSync(this.#context, this.#encoding, timeoutOf(options)) as T | undefined;
  }

  /**
   * Receives until the channel is closed and empty. Ending the iterator, even while it waits, takes no message and
   * leaves the channel open.
   */
  [Symbol.asyncIterator](): AsyncIterableIterator<T> {
    return iterate(this.#context, this.#encoding) as AsyncIterableIterator<T>;
  }

  /**
   * Calls `fn` for each message until the channel is closed and all are handled. A message leaves once `fn` has
   * resolved. If it rejects or the thread dies, the message is delivered again, with `attempt` one higher. Without
   * `maxAttempts`, an error of `fn`'s ends this call. Bytes are lent: do not change them, and copy what you keep or
   * write to a stream.
   */
  consume(fn: (message: T, attempt: number) => unknown, options?: ConsumeOptions<T>): Promise<void> {
    try {
      toFunction('fn', fn);
      const { concurrency, limit, signal } = toConsumeSettings(options);
      const work = { context: this.#context, encoding: this.#encoding, fn, limit };
      return withYield(consumeAsync(work, concurrency, signal));
    } catch (error) {
      return withYield(Promise.reject(error));
    }
  }

  /** As `consume`, but blocks this thread, and `fn` must not return a promise. The fastest way to receive. */
  consumeSync(fn: (message: T, attempt: number) => unknown, options?: ConsumeSyncOptions<T>): void {
    toFunction('fn', fn);
    consumeSync({ context: this.#context, encoding: this.#encoding, fn, limit: attemptLimitOf(options) });
  }

  /** Makes later sends, and those that wait, throw `ERR_ZS_CLOSED`. What was sent is still delivered. */
  close(): void {
    this.#context.call(close, undefined);
    this.#wakePendingCalls();
  }

  /** Waits until this thread's pending sends are in the channel, and then closes it. */
  end(): Promise<void> {
    try {
      return withYield(closeAfterSends(this.#context));
    } catch (error) {
      return withYield(Promise.reject(error));
    }
  }

  /** Throws `ERR_ZS_CORRUPT` if the channel's own records are damaged. All other calls wait while it runs. */
  check(): void {
    this.#context.pool.check();
    this.#context.call(checkQueue, undefined);
  }

  /** Cleans up after every thread known to be dead, and returns how many. It also happens by itself. */
  recover(): number {
    const count = this.#context.pool.recover();
    this.#context.call(scanForDead, undefined);
    return count;
  }

  /** Detaches this object, and rejects its pending calls. The channel stays open for the others. */
  detach(): void {
    this.#context.pool.detach();
    this.#wakePendingCalls();
  }

  /** Detaches, for `using`. */
  [Symbol.dispose](): void {
    this.detach();
  }

  /** Makes later calls, and those that wait, throw `ERR_ZS_CLOSED` in every thread. The messages are lost. */
  destroy(): void {
    const { state } = this.#context;
    this.#context.destroy((): void => {
      state.notEmpty.notify();
      state.notFull.notify();
    });
    this.#wakePendingCalls();
  }

  /** @internal */
  [INSPECT](_: number, options: object, inspect: Inspect): string {
    const { words, maxMessages, poolSettings, isClosed } = this.#context.state;
    const size = ((words[Control.Tail] - words[Control.Head]) | 0) + words[Control.Requeued];
    return `Channel ${inspect({ name: poolSettings.name, capacity: poolSettings.capacity, size, maxMessages, closed: isClosed }, options)}`;
  }

  /** Has this thread's waiting calls notice at once that the channel was closed, detached or destroyed. */
  #wakePendingCalls(): void {
    const { sends, receives, consumes } = this.#context.state;
    for (const waitQueue of [sends, receives, consumes]) waitQueue.rejectClosed();
  }
}

function planChannel(options: unknown): RegionPlan {
  return planRegion(toChannelSettings(options));
}
