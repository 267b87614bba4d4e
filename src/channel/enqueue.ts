/** Sends one message: copies it with no lock held, and then appends it under the send lock. */
import { NO_RESERVATION, type ObjectNumber, type Reservation } from '../extension/index.js';
import { now } from '../platform/clock.js';
import { storeRelease } from '../platform/order.js';
import type { Queue } from './queue.js';
import { isScanDue, scanForDead } from './repair.js';
import { mustHoldBack } from './turn.js';
import { Cell, Top } from './words.js';

export interface OutgoingMessage {
  bytes: Uint8Array;
  /** `Tag` bits. */
  readonly kind: number;
  draft: ObjectNumber;
  /** Whether its sender has just napped in vain, or has seen in another way that no message leaves. */
  isStale: boolean;
}

export const enum Sent {
  Yes,
  Full,
  Closed,
}

/** With no more messages than this, a channel that seems full is likely to have its memory in caches or in gaps. */
const FEW_MESSAGES = 256;
/** A thread spends at most this share of its time on searching a channel that has messages. */
const SEARCH_SHARE = 1 / 50;

export function send(queue: Queue, outgoing: OutgoingMessage): Sent {
  if (queue.words[Top.Closed] !== 0) return Sent.Closed;
  let sent = attempt(queue, outgoing);
  if (sent === Sent.Full && lookForSpace(queue, outgoing)) sent = attempt(queue, outgoing);
  if (sent === Sent.Yes) queue.notEmpty.notify();
  if (sent === Sent.Yes) queue.notFull.served++;
  if (sent === Sent.Full && queue.isClosed) sent = Sent.Closed;
  return sent;
}

function attempt(queue: Queue, outgoing: OutgoingMessage): Sent {
  const { words } = queue;
  if (words[Top.Turn] !== 0 && mustHoldBack(queue)) {
    queue.space.flushCache();
    return Sent.Full;
  }
  if (isAtLimit(queue, words[Top.SeenFinished]) && isAtLimit(queue, Atomics.load(words, Top.Finished)))
    return Sent.Full;
  const reservation = reserveFor(queue, outgoing);
  if (reservation === NO_RESERVATION) return Sent.Full;
  outgoing.draft = queue.objects.draft(reservation, outgoing.bytes);
  if (outgoing.draft === 0) return attempt(queue, outgoing);
  const sent = queue.locks.hold(Top.SendLock, append, outgoing);
  if (sent !== Sent.Yes) {
    queue.objects.discard(outgoing.draft);
    // Another sender may have gone to sleep for want of the draft's memory.
    queue.space.flushCache();
    queue.notFull.notify();
  }
  return sent;
}

function isAtLimit({ words, maxMessages }: Queue, finished: number): boolean {
  return ((words[Top.Tail] - finished) | 0) >= maxMessages;
}

function reserveFor(queue: Queue, { bytes, isStale }: OutgoingMessage): Reservation {
  const reservation = queue.space.reserve(bytes.length);
  return reservation === NO_RESERVATION ? search(queue, bytes.length, isStale) : reservation;
}

/**
 * Takes the memory that other threads have cached, and that lies between messages. That sweeps the pool, so it is left
 * out while a long queue is moving, which soon makes room by itself.
 */
function search(queue: Queue, size: number, isStale: boolean): Reservation {
  const { words, space } = queue;
  const messages = (words[Top.Tail] - Atomics.load(words, Top.Finished)) | 0;
  if (messages === 0) return space.reserveAtAnyCost(size);
  if (messages > FEW_MESSAGES && !isStale) return NO_RESERVATION;
  const start = now();
  if (Math.abs(start - queue.searchedAt) < queue.searchPauseMs) return NO_RESERVATION;
  const reservation = space.reserveAtAnyCost(size);
  queue.searchedAt = start;
  queue.searchPauseMs = (now() - start) / SEARCH_SHARE;
  return reservation;
}

/** Now and then, frees what dead threads hold, and what is lost between messages. Returns whether it has tried. */
function lookForSpace(queue: Queue, outgoing: OutgoingMessage): boolean {
  if (!outgoing.isStale && !isScanDue(queue)) return false;
  const { space } = queue;
  // A caller of `trySend` never timed waits, so this is how it finds that the channel stands still.
  const finished = Atomics.load(queue.words, Top.Finished);
  outgoing.isStale ||= finished === queue.finishedAtScan;
  queue.finishedAtScan = finished;
  scanForDead(queue);
  queue.peers.recover();
  if (space.freeablePages > space.pages >> 3) space.compact();
  return true;
}

function append(queue: Queue, { draft, kind }: OutgoingMessage): Sent {
  const { words, objects } = queue;
  if (words[Top.Closed] !== 0) return Sent.Closed;
  if (isAtLimit(queue, words[Top.SeenFinished])) {
    // Pairs with the receiver's unlock, so the cell that is written next has been read.
    words[Top.SeenFinished] = Atomics.load(words, Top.Finished);
    if (isAtLimit(queue, words[Top.SeenFinished])) return Sent.Full;
  }
  const tail = words[Top.Tail];
  const cell = queue.cell(tail);
  words[cell + Cell.Object] = draft;
  words[cell + Cell.Tag] = objects.generationOf(draft) | kind;
  // If the thread dies between here and the commit, the repair ends the object.
  words[Top.Pending] = tail + 1;
  objects.publish(draft);
  // The commit, which receivers read with no send lock. The unlock keeps it before the look at their event count.
  storeRelease(words, Top.Tail, tail + 1);
  queue.call.committed = true;
  return Sent.Yes;
}

export function close(queue: Queue): void {
  queue.locks.hold(Top.SendLock, markClosed, undefined);
  queue.notEmpty.notify();
  queue.notFull.notify();
}

function markClosed(queue: Queue): void {
  Atomics.store(queue.words, Top.Closed, 1);
  queue.call.committed = true;
}
