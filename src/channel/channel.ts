/** The public class `Channel`. A send goes on in `senders.ts`, and a receive in `receivers.ts`. */
/// <reference lib="esnext.disposable" preserve="true" />
import { type Bytes, type Signal, toFunction } from '../arguments.js';
import { refuseConstruction } from '../errors.js';
import {
  Region,
  type Extension,
  type OpenOptions,
  type Pool,
  type RegionPlan,
  ThreadContext,
} from '../extension/index.js';
import { INSPECT, type Inspect } from '../platform/host.js';
import { checkQueue } from './check.js';
import { iterate } from './iterator.js';
import { type ChannelOptions, type Message, timeoutOf, toChannelSettings } from './options.js';
import { Queue } from './queue.js';
import { countWaiting } from './dequeue.js';
import { consumeAsync, consumeSync, receiveAsync, receiveSync, tryReceive } from './receivers.js';
import { scanForDead, repairQueue } from './repair.js';
import { close } from './enqueue.js';
import { sendAsync, sendSync, trySend } from './senders.js';
import { withYield, signalOf } from './waiting.js';
import { CHANNEL, Control, planRegion } from './words.js';

/**
 * A bounded queue of strings and bytes between any number of threads. Each message goes to one receiver, in the order
 * in which the sends took effect.
 */
export class Channel {
  readonly #context: ThreadContext<Queue>;

  private constructor(region: Region) {
    if (!(region instanceof Region)) refuseConstruction('Channel');
    this.#context = new ThreadContext(region, (extension: Extension): Queue => new Queue(extension, repairQueue));
  }

  /** Makes a channel and attaches this thread. */
  static create(options: ChannelOptions): Channel {
    return new Channel(Region.create(CHANNEL, planChannel(options)));
  }

  /** Opens a channel in this thread, from its `buffer`. Attaching again is cheap. */
  static attach(buffer: SharedArrayBuffer): Channel {
    return new Channel(Region.attach(CHANNEL, buffer));
  }

  /**
   * Opens the channel of this name, which all of this user's processes on a Linux machine share. If there is none, it
   * makes one from the options, or with no options throws `ERR_ZS_NOT_FOUND`. It lasts until `destroy` or a reboot.
   */
  static open(name: string, options: Partial<Omit<ChannelOptions, 'name'>> & OpenOptions = {}): Channel {
    return Region.openByName(CHANNEL, name, options, planChannel, (buffer) => Channel.attach(buffer));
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

  /** Whether any thread has called `close`. */
  get closed(): boolean {
    this.#context.assertOpen();
    return this.#context.state.isClosed;
  }

  /** Sends a copy, or returns `false` if there is no room now. A message that can never fit gets `ERR_ZS_TOO_LARGE`. */
  trySend(message: Bytes | string): boolean {
    return trySend(this.#context, message);
  }

  /** Sends a copy, and waits for room without blocking. One thread's pending sends keep their order. */
  send(message: Bytes | string, options?: { signal?: Signal | undefined }): Promise<void> {
    try {
      return withYield(sendAsync(this.#context, message, signalOf(options)));
    } catch (error) {
      return withYield(Promise.reject(error));
    }
  }

  /** Sends a copy, and blocks this thread until there is room. After `timeoutMs` it throws `ERR_ZS_TIMEOUT`. */
  sendSync(message: Bytes | string, options?: { timeoutMs?: number | undefined }): void {
    sendSync(this.#context, message, timeoutOf(options));
  }

  /** The next message as a private copy, or `undefined` if none waits. */
  tryReceive(): Message | undefined {
    return tryReceive(this.#context);
  }

  /** Waits for the next message without blocking. `undefined` means that the channel is closed and empty. */
  receive(options?: { signal?: Signal | undefined }): Promise<Message | undefined> {
    try {
      return withYield(receiveAsync(this.#context, signalOf(options)));
    } catch (error) {
      return withYield(Promise.reject(error));
    }
  }

  /** As `receive`, but blocks this thread. After `timeoutMs` it throws `ERR_ZS_TIMEOUT`. */
  receiveSync(options?: { timeoutMs?: number | undefined }): Message | undefined {
    return receiveSync(this.#context, timeoutOf(options));
  }

  /**
   * Receives until the channel is closed and empty. Ending the iterator, even while it waits, takes no message and
   * leaves the channel open.
   */
  [Symbol.asyncIterator](): AsyncIterableIterator<Message> {
    return iterate(this.#context);
  }

  /**
   * Calls `fn` for each message, one at a time, until the channel is closed and all are handled. A message leaves once
   * `fn` has resolved. If it rejects or the thread dies, the message is delivered again, with `attempt` one higher.
   * Bytes are lent: do not change them, and copy what you keep or write to a stream.
   */
  consume(
    fn: (message: Message, attempt: number) => unknown,
    options?: { signal?: Signal | undefined },
  ): Promise<void> {
    try {
      return withYield(consumeAsync(this.#context, toFunction('fn', fn), signalOf(options)));
    } catch (error) {
      return withYield(Promise.reject(error));
    }
  }

  /** As `consume`, but blocks this thread, and `fn` must not return a promise. The fastest way to receive. */
  consumeSync(fn: (message: Message, attempt: number) => unknown): void {
    consumeSync(this.#context, toFunction('fn', fn));
  }

  /** Makes later sends, and those that wait, throw `ERR_ZS_CLOSED`. What was sent is still delivered. */
  close(): void {
    this.#context.call(close, undefined);
    this.#wakePendingCalls();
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
    const { words, maxMessages, pool, isClosed } = this.#context.state;
    const size = ((words[Control.Tail] - words[Control.Head]) | 0) + words[Control.Requeued];
    return `Channel ${inspect({ name: pool.name, capacity: pool.capacity, size, maxMessages, closed: isClosed }, options)}`;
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
