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
import { regionLayoutOf, InFlightSlot, Cell, Top } from './words.js';

/** One receiving call's hold on a message. */
export class Delivery {
  /** The first word of the message's in-flight slot, or 0 while it has none. */
  inFlightSlot: number = 0;
  object: ObjectNumber = 0;
  tag: number = 0;
  attempt: number = 0;
}

/** One thread's view of a channel. */
export class Queue {
  readonly words: Int32Array;
  readonly maxMessages: number;
  readonly inFlightSlotCount: number;
  readonly #ring: number;
  readonly #ringMask: number;

  readonly objects: Objects;
  readonly space: Space;
  readonly peers: Peers;
  readonly call: Extension['call'];
  readonly locks: Locks<Queue>;
  readonly pool: Settings;
  readonly notEmpty: EventCount;
  readonly notFull: EventCount;
  readonly sends: WaitQueue;
  /** Two lines, because a `receive` ends on a closed channel while a `consume` still waits. */
  readonly receives: WaitQueue;
  readonly consumes: WaitQueue;

  /** Those of the calls in progress. An in-flight slot that names this thread and none of these was left by an exception. */
  readonly deliveries: Set<Delivery> = new Set();
  /** For the calls that run no code of a user's, and so never overlap. */
  readonly brief: Delivery = new Delivery();
  /** When this thread last looked for dead threads, and how often it has had reason to since. */
  scannedAt: number = 0;
  callsSinceScan: number = 0;
  /** `Finished` when a refused send last patrolled. */
  finishedAtScan: number = 0;
  /** When this thread last searched the whole pool for room, and how long it leaves that alone afterwards. */
  searchedAt: number = 0;
  searchPauseMs: number = 0;

  constructor(extension: Extension, repair: (queue: Queue, lock: number) => void) {
    const { region } = extension;
    this.maxMessages = region.ints(0, Top.InFlightSlots)[Top.MaxMessages];
    const layout = regionLayoutOf(this.maxMessages);
    region.expectLength(layout.bytes);
    this.words = region.ints(0, layout.bytes / 4);
    this.inFlightSlotCount = layout.inFlightSlotCount;
    this.#ring = layout.ring | 0;
    this.#ringMask = layout.ringSize - 1;
    this.objects = extension.objects;
    this.space = extension.space;
    this.peers = extension.peers;
    this.call = extension.call;
    this.locks = extension.locks<Queue>(this.words, this, repair);
    this.pool = region.settings;
    this.notEmpty = new EventCount(this.words, Top.NotEmpty);
    this.notFull = new EventCount(this.words, Top.NotFull);
    this.sends = new WaitQueue(this.notFull);
    this.receives = new WaitQueue(this.notEmpty);
    this.consumes = new WaitQueue(this.notEmpty);
    this.deliveries.add(this.brief);
  }

  /** The first word of the message with this number. */
  cell(sequence: number): number {
    return this.#ring + (sequence & this.#ringMask) * Cell.Words;
  }

  /** The word after the last in-flight slot that was ever used. */
  get inFlightSlotEnd(): number {
    return Top.InFlightSlots + this.words[Top.InFlightSlotTop] * InFlightSlot.Words;
  }

  get isClosed(): boolean {
    return Atomics.load(this.words, Top.Closed) !== 0;
  }
}
