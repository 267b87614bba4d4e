/**
 * Where each word of a channel lies, in the extension region of its pool's buffer.
 *
 *   send ─► ring[Tail] … ring[Head] ─► an in-flight slot, while it is handled ─► gone
 *                                        ▲ │ its holder throws or dies
 *                                        └─┘
 *
 * Each message is one object. The counters wrap around, and Tail - Finished ≤ maxMessages.
 */
import { roundUp } from '../arguments.js';
import { Region, type Kind, type Settings } from '../extension/index.js';

export const CHANNEL: Kind = { magic: 0x7a636861, noun: 'channel' };

/** The words that senders write, and those that receivers write, lie on cache lines of their own. */
export const enum Top {
  Magic,
  MaxMessages,
  /** Truth. It changes under the send lock. */
  Closed,
  /** The id of the sender that has waited longest, or 0. This and the next four words are only advice. */
  Turn,
  /** When that sender last tried, in the wall clock's milliseconds, and for how long after that it keeps the turn. */
  TurnAt,
  TurnLease,
  /** 1 while it lets the others pass. */
  TurnYields,
  /** The value that it drew from `Tickets`. */
  TurnTicket,
  /** Counts the sends that have asked for the turn. */
  Tickets,
  SendLock = 32,
  /** Truth: one more than `Tail` while the message in the ring at `Tail` is live but not yet sent. */
  Pending,
  /** A value that `Finished` has had, so that senders seldom need its cache line. */
  SeenFinished,
  /** Truth: the messages that were sent. */
  Tail = 64,
  ReceiveLock = 96,
  /** The messages that have left the ring. */
  Head,
  /** A value that `Tail` has had. */
  SeenTail,
  /** The in-flight slots that hold a message, and those of them whose message waits to be delivered again. */
  Held,
  Returned,
  /** Truth: no in-flight slot from this one on was ever used. */
  InFlightSlotTop,
  /** Head - Held. */
  Finished = 128,
  NotEmpty = 160,
  NotFull = 192,
  InFlightSlots = 224,
}

/** A message in the ring. */
export const enum Cell {
  Object,
  /** The object's generation, and `Tag` bits. */
  Tag,
  Words,
}

export const enum Tag {
  IsText = 1,
}

/** A message that has left the ring and not the channel. All of it is truth. */
export const enum InFlightSlot {
  /** 0 for an empty in-flight slot. */
  Object,
  Tag,
  /** The id of the thread that handles it. Or else `Waiting.Flag`, and above that the number of its next attempt. */
  Holder,
  Attempt,
  /** What `Head` was when it left the ring. */
  Sequence,
  Words = 8,
}

export const enum Waiting {
  Flag = 1,
  AttemptShift = 2,
}

export interface RegionLayout {
  readonly inFlightSlotCount: number;
  readonly ringSize: number;
  /** In words. */
  readonly ring: number;
  readonly bytes: number;
}

export function regionLayoutOf(maxMessages: number): RegionLayout {
  const inFlightSlotCount = Math.min(maxMessages, 2 ** 16);
  const ringSize = 1 << (32 - Math.clz32(maxMessages - 1));
  const ring = roundUp(Top.InFlightSlots + inFlightSlotCount * InFlightSlot.Words, 32);
  return { inFlightSlotCount, ringSize, ring, bytes: roundUp(4 * (ring + ringSize * Cell.Words), 64) };
}

export function createRegion(pool: Settings, maxMessages: number): Region {
  const region = Region.create(CHANNEL, pool, regionLayoutOf(maxMessages).bytes);
  region.ints(0, Top.InFlightSlots)[Top.MaxMessages] = maxMessages;
  return region;
}
