/**
 * Says where each shared word of a channel lies in the extension region: the control words, then the in-flight slots,
 * then the ring buffer.
 *
 *   send ─► ring[Tail] … ring[Head] ─► an in-flight slot, while it is handled ─► freed
 *                                        ▲ │ requeued, if its holder throws or dies
 *                                        └─┘
 *
 * Each message is one pool object. The counters wrap around, and Tail - Finished ≤ maxMessages. An authoritative word
 * is valid wherever a thread dies, and a repair rebuilds the other words from those.
 */
import { roundUp } from '../arguments.js';
import type { Kind, RegionPlan, Settings } from '../extension/index.js';

export const CHANNEL: Kind = { magic: 0x7a636861, noun: 'channel' };

/** The control words. Those that senders write, and those that receivers write, lie on separate cache lines. */
export const enum Control {
  Magic,
  MaxMessages,
  /** Authoritative: 1 once the channel is closed. It changes under the send lock. */
  Closed,
  /** The id of the sender that has the turn, or 0. This and the next four words are hints: see `fairness.ts`. */
  Turn,
  /** When that sender last tried, in the wall clock's milliseconds, and for how long after that it keeps the turn. */
  TurnAt,
  TurnLease,
  /** 1 while that sender lets the others pass. */
  TurnYields,
  /** The value that that sender drew from `Tickets`. */
  TurnTicket,
  /** Counts the sends that have asked for the turn. */
  Tickets,
  SendLock = 32,
  /** Authoritative: `Tail` + 1 while the object in the cell at `Tail` may be live but is not yet sent, and otherwise `Tail`. */
  Publishing,
  /** A recent value of `Finished`, so that senders seldom need its cache line. */
  SeenFinished,
  /** Authoritative: how many messages were ever sent. */
  Tail = 64,
  ReceiveLock = 96,
  /** How many messages have ever left the ring buffer. */
  Head,
  /** A recent value of `Tail`, so that receivers seldom need its cache line. */
  SeenTail,
  /** How many in-flight slots hold a message, and how many of those messages wait to be delivered again. */
  InFlightCount,
  Requeued,
  /** Authoritative: how many in-flight slots were ever used. The lowest are used first. */
  InFlightTop,
  /** How many messages have left the channel for good: `Head` - `InFlightCount`. */
  Finished = 128,
  /** The event counts on which receivers and senders wait. */
  NotEmpty = 160,
  NotFull = 192,
  /** The first word of the first in-flight slot. */
  FirstInFlight = 224,
}

/** The words of one message in the ring buffer. */
export const enum Cell {
  Object,
  /** The object's generation, and `Tag` bits. */
  Tag,
  Words,
}

export const enum Tag {
  IsText = 1,
}

/** The next 11 bits of a tag say by how much the object is longer than the message: see `Space.reservePadded`. */
export const enum Padding {
  Shift = 1,
  Max = 0x7ff,
}

/**
 * The words of an in-flight slot, which holds a message from its first delivery until it is finished. All are
 * authoritative.
 */
export const enum InFlight {
  /** The message's object, or 0 if the slot is empty. */
  Object,
  Tag,
  /** The id of the thread that handles the message. For a requeued message, see `Holder`. */
  Holder,
  /** The number of the current or last attempt, from 1. */
  Attempt,
  /** The value of `Head` when the message left the ring buffer, by which requeued messages keep their order. */
  Sequence,
  /** 1 from the time that a thread has died with the message: see `isolation.ts`. */
  IsSuspect,
  Words = 8,
}

/**
 * A requeued message's `InFlight.Holder` has the bit `Requeued`, which no thread's id has, and above it the number of the
 * next attempt. So one store requeues a message and counts the attempt.
 */
export const enum Holder {
  Requeued = 1,
  AttemptShift = 2,
}

export interface RegionLayout {
  readonly maxInFlight: number;
  readonly ringSize: number;
  /** The first word of the ring buffer. */
  readonly ring: number;
  readonly bytes: number;
}

export function regionLayoutOf(maxMessages: number): RegionLayout {
  const maxInFlight = Math.min(maxMessages, 2 ** 16);
  const ringSize = 1 << (32 - Math.clz32(maxMessages - 1));
  const ring = roundUp(Control.FirstInFlight + maxInFlight * InFlight.Words, 32);
  return { maxInFlight, ringSize, ring, bytes: roundUp(4 * (ring + ringSize * Cell.Words), 64) };
}

export function planRegion({ pool, maxMessages }: { pool: Settings; maxMessages: number }): RegionPlan {
  const words = new Int32Array(Control.FirstInFlight);
  words[Control.MaxMessages] = maxMessages;
  const parts = [{ at: 0, bytes: new Uint8Array(words.buffer) }];
  return { pool, bytes: regionLayoutOf(maxMessages).bytes, parts, options: { capacity: pool.capacity, maxMessages } };
}
