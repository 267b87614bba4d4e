/**
 * The steps of sending one message, none of which waits: reserve memory, copy the bytes into it with no lock held, and
 * append the new object to the ring buffer under the send lock.
 */
import { NO_RESERVATION, type ObjectNumber, type Reservation } from '../extension/index.js';
import { now } from '../platform/clock.js';
import { storeRelease } from '../platform/order.js';
import type { Queue } from './queue.js';
import { isScanDue, scanForDead } from './repair.js';
import { mustHoldBack } from './fairness.js';
import { Cell, Control, Padding } from './words.js';

/** A message on its way into the channel. */
export interface OutgoingMessage {
  bytes: Uint8Array;
  /** The `Tag` bits that say whether it is text. */
  readonly kind: number;
  /** The pool object that holds the copy of `bytes`, until it is appended or discarded. */
  draft: ObjectNumber;
  /** By how many bytes the draft is longer than `bytes`. */
  padding: number;
  /** Whether messages seem to have stopped leaving the channel, for example because the sender's wait timed out. */
  isStalled: boolean;
}

/** The outcome of trying to send a message. */
export const enum Sent {
  Yes,
  Full,
  Closed,
}

/** If a channel with no more messages than this seems full, its memory is probably in thread caches or fragmented. */
const FEW_MESSAGES = 256;
/** A thread spends at most this share of its time on sweeping the pool of a channel that has messages. */
const SWEEP_SHARE = 1 / 50;

/** Sends the message if there is room now, and wakes the receivers. It runs inside `ThreadContext.call`. */
export function enqueue(queue: Queue, outgoing: OutgoingMessage): Sent {
  if (queue.words[Control.Closed] !== 0) return Sent.Closed;
  let sent = tryEnqueue(queue, outgoing);
  if (sent === Sent.Full && reclaimMemory(queue, outgoing)) sent = tryEnqueue(queue, outgoing);
  if (sent === Sent.Yes) queue.notEmpty.notify();
  if (sent === Sent.Yes) queue.notFull.itemsSinceSpin++;
  if (sent === Sent.Full && queue.isClosed) sent = Sent.Closed;
  return sent;
}

function tryEnqueue(queue: Queue, outgoing: OutgoingMessage): Sent {
  const { words } = queue;
  // Another thread's send has waited longer, so leave it the memory, including what this thread has cached.
  if (words[Control.Turn] !== 0 && mustHoldBack(queue)) {
    queue.space.flushThreadCache();
    return Sent.Full;
  }
  if (isAtLimit(queue, words[Control.SeenFinished]) && isAtLimit(queue, Atomics.load(words, Control.Finished)))
    return Sent.Full;
  const reservation = reserveFor(queue, outgoing);
  if (reservation === NO_RESERVATION) return Sent.Full;
  outgoing.draft = queue.objects.draft(reservation, outgoing.bytes);
  // A thread that was short of memory has taken the reserved slot, so start again.
  if (outgoing.draft === 0) return tryEnqueue(queue, outgoing);
  const { length } = outgoing.bytes;
  outgoing.padding = reservation === length ? 0 : queue.objects.sizeOf(outgoing.draft) - length;
  const sent = queue.locks.hold(Control.SendLock, append, outgoing);
  if (sent !== Sent.Yes) {
    queue.objects.discard(outgoing.draft);
    // Another sender may have gone to sleep because this draft had taken the memory that it needed.
    queue.space.flushThreadCache();
    queue.notFull.notify();
  }
  return sent;
}

/** Whether the channel holds `maxMessages`, given a value that `Finished` has had. */
function isAtLimit({ words, maxMessages }: Queue, finished: number): boolean {
  return ((words[Control.Tail] - finished) | 0) >= maxMessages;
}

function reserveFor(queue: Queue, { bytes, isStalled }: OutgoingMessage): Reservation {
  const reservation = queue.space.reservePadded(bytes.length, Padding.Max);
  return reservation === NO_RESERVATION ? reserveByReclaiming(queue, bytes.length, isStalled) : reservation;
}

/**
 * Reserves memory by taking other threads' cached slots and by compacting. That visits every object of the pool, so it is
 * done only when waiting would not help. While receivers work through many messages, each that they finish frees memory,
 * and the sender waits for that instead.
 */
function reserveByReclaiming(queue: Queue, size: number, isStalled: boolean): Reservation {
  const { words, space } = queue;
  const messages = (words[Control.Tail] - Atomics.load(words, Control.Finished)) | 0;
  if (messages === 0) return space.reserveOrReclaim(size);
  if (messages > FEW_MESSAGES && !isStalled) return NO_RESERVATION;
  const start = now();
  if (Math.abs(start - queue.sweptAt) < queue.sweepPauseMs) return NO_RESERVATION;
  const reservation = space.reserveOrReclaim(size);
  queue.sweptAt = start;
  queue.sweepPauseMs = (now() - start) / SWEEP_SHARE;
  // The sweep may have freed a page, where the size's own class needs several.
  return reservation === NO_RESERVATION ? space.reservePadded(size, Padding.Max) : reservation;
}

/** Now and then, frees what dead threads hold, and compacts a fragmented pool. Returns whether it has tried. */
function reclaimMemory(queue: Queue, outgoing: OutgoingMessage): boolean {
  if (!outgoing.isStalled && !isScanDue(queue)) return false;
  const { space } = queue;
  // `trySend` has no wait that could time out. It detects a stall by seeing that no message has left since the last
  // scan.
  const finished = Atomics.load(queue.words, Control.Finished);
  outgoing.isStalled ||= finished === queue.finishedAtScan;
  queue.finishedAtScan = finished;
  scanForDead(queue);
  queue.peers.recover();
  if (space.freeablePages > space.pages >> 3) space.compact();
  return true;
}

/** Publishes the draft and puts it at the tail of the ring buffer. The caller holds the send lock. */
function append(queue: Queue, { draft, kind, padding }: OutgoingMessage): Sent {
  const { words, objects } = queue;
  if (words[Control.Closed] !== 0) return Sent.Closed;
  if (isAtLimit(queue, words[Control.SeenFinished])) {
    // This load pairs with the receiver's unlock, so the cell that is overwritten below has been read already.
    words[Control.SeenFinished] = Atomics.load(words, Control.Finished);
    if (isAtLimit(queue, words[Control.SeenFinished])) return Sent.Full;
  }
  const tail = words[Control.Tail];
  const cell = queue.cell(tail);
  words[cell + Cell.Object] = draft;
  words[cell + Cell.Tag] = objects.generationOf(draft) | (padding << Padding.Shift) | kind;
  // If the thread dies between this store and the commit, `repairTail` frees the object.
  words[Control.Publishing] = tail + 1;
  objects.publish(draft);
  // This store commits the send, and pairs with the load of `Tail` in `take`. The unlock that follows orders it before
  // the check for waiting receivers in `notify`.
  storeRelease(words, Control.Tail, tail + 1);
  queue.currentCall.committed = true;
  return Sent.Yes;
}

/** Closes the channel, and wakes all who wait on it. */
export function close(queue: Queue): void {
  queue.locks.hold(Control.SendLock, markClosed, undefined);
  queue.notEmpty.notify();
  queue.notFull.notify();
}

function markClosed(queue: Queue): void {
  Atomics.store(queue.words, Control.Closed, 1);
  queue.currentCall.committed = true;
}
