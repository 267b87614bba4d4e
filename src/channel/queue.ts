/** The state that one thread keeps for a channel, which all of its `Channel` objects share. */
import {
  EventCount,
  type Extension,
  WaitQueue,
  type Locks,
  type ObjectNumber,
  type Objects,
  type Peers,
  type Space,
  type Settings,
} from '../extension/index.js';
import { regionLayoutOf, InFlight, Cell, Control } from './words.js';

/** The message that one receiving call holds, with private copies of what its in-flight slot says. */
export class Delivery {
  /** The first word of the message's in-flight slot, or 0 while the call holds no message. */
  slot: number = 0;
  object: ObjectNumber = 0;
  tag: number = 0;
  attempt: number = 0;
  /** Whether requeueing the message uses up an attempt. It does not if no function of the user's could be to blame. */
  isAttemptSpent: boolean = false;
  /** Whether it belongs to `consume`, which lets the thread handle other messages meanwhile. */
  readonly isAsync: boolean;

  constructor(isAsync: boolean) {
    this.isAsync = isAsync;
  }
}

/** One thread's view of a channel: the shared words, its means of using the pool, and its own waiting calls. */
export class Queue {
  readonly words: Int32Array;
  readonly maxMessages: number;
  readonly maxInFlight: number;
  readonly #ring: number;
  readonly #ringMask: number;

  readonly objects: Objects;
  readonly space: Space;
  readonly peers: Peers;
  readonly currentCall: Extension['currentCall'];
  readonly locks: Locks<Queue>;
  readonly poolSettings: Settings;
  readonly notEmpty: EventCount;
  readonly notFull: EventCount;
  readonly sends: WaitQueue;
  /** These are two queues, because a `receive` ends on a closed channel while a `consume` still waits. */
  readonly receives: WaitQueue;
  readonly consumes: WaitQueue;

  /**
   * The deliveries of this thread's calls in progress. An in-flight slot that names this thread, and belongs to none of
   * these, was left behind by an exception.
   */
  readonly deliveries: Set<Delivery> = new Set();
  /** The one delivery that all forms of `receive` share, since they never overlap. */
  readonly receiveDelivery: Delivery = new Delivery(false);
  /** The delivery that has taken a suspect message: see `isolation.ts`. */
  suspect: Delivery | undefined;
  /** By in-flight slot, the errors that calls of `onGiveUp` got, kept for the next call in case those fail. */
  readonly lastErrors: Map<number, { object: ObjectNumber; tag: number; error: unknown }> = new Map();
  /** When this thread last scanned for dead threads, and how often `isScanDue` was asked since. */
  scannedAt: number = 0;
  callsSinceScan: number = 0;
  /** The value of `Finished` when a send that found no room last scanned for dead threads. */
  finishedAtScan: number = 0;
  /** When this thread last swept the whole pool for memory, and how long it waits before it does so again. */
  sweptAt: number = 0;
  sweepPauseMs: number = 0;

  constructor(extension: Extension, repair: (queue: Queue, lock: number) => void) {
    const { region } = extension;
    this.maxMessages = region.ints(0, Control.FirstInFlight)[Control.MaxMessages];
    const layout = regionLayoutOf(this.maxMessages);
    region.expectLength(layout.bytes);
    this.words = region.ints(0, layout.bytes / 4);
    this.maxInFlight = layout.maxInFlight;
    this.#ring = layout.ring | 0;
    this.#ringMask = layout.ringSize - 1;
    this.objects = extension.objects;
    this.space = extension.space;
    this.peers = extension.peers;
    this.currentCall = extension.currentCall;
    this.locks = extension.locks<Queue>(this.words, this, repair);
    this.poolSettings = region.settings;
    this.notEmpty = new EventCount(this.words, Control.NotEmpty);
    this.notFull = new EventCount(this.words, Control.NotFull);
    this.sends = new WaitQueue(this.notFull);
    this.receives = new WaitQueue(this.notEmpty);
    this.consumes = new WaitQueue(this.notEmpty);
    this.deliveries.add(this.receiveDelivery);
  }

  /** The first word of the ring buffer's cell for the message with this sequence number. */
  cell(sequence: number): number {
    return this.#ring + (sequence & this.#ringMask) * Cell.Words;
  }

  /** The word after the last in-flight slot that was ever used. */
  get inFlightEnd(): number {
    return Control.FirstInFlight + this.words[Control.InFlightTop] * InFlight.Words;
  }

  get isClosed(): boolean {
    return Atomics.load(this.words, Control.Closed) !== 0;
  }
}
