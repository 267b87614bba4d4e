/** Sends one message: copies it with no lock held, and then appends it under the send lock. */
import { NO_STOCK, type ObjectNumber, type Stock } from '../kit/index.js';
import { storeRelease } from '../platform/order.js';
import type { Queue } from './queue.js';
import { isPatrolDue, patrol } from './repair.js';
import { Cell, Top } from './words.js';

export interface Parcel {
  bytes: Uint8Array;
  /** `Tag` bits. */
  readonly kind: number;
  draft: ObjectNumber;
  /** Whether its sender has waited so long that the others must hold back. */
  isOverdue: boolean;
  /** Whether its sender has just napped in vain. */
  isStale: boolean;
}

export const enum Sent {
  Yes,
  Full,
  Closed,
}

/** A sender that has the turn and has not tried for this long is busy with something else. */
const TURN_LEASE_MS = 500;

export function send(queue: Queue, parcel: Parcel): Sent {
  if (queue.words[Top.Closed] !== 0) return Sent.Closed;
  let sent = attempt(queue, parcel);
  if (sent === Sent.Full && lookForRoom(queue, parcel)) sent = attempt(queue, parcel);
  if (sent === Sent.Yes) queue.arrivalBell.ring();
  if (sent === Sent.Yes) queue.roomBell.served++;
  if (sent === Sent.Full && queue.isClosed) sent = Sent.Closed;
  if (parcel.isOverdue) (sent === Sent.Full ? takeTurn : leaveTurn)(queue);
  return sent;
}

function attempt(queue: Queue, parcel: Parcel): Sent {
  const { words } = queue;
  if (words[Top.Turn] !== 0 && mustHoldBack(queue)) {
    queue.room.giveBack();
    return Sent.Full;
  }
  if (isAtLimit(queue, words[Top.SeenFinished]) && isAtLimit(queue, Atomics.load(words, Top.Finished)))
    return Sent.Full;
  const stock = stockFor(queue, parcel.bytes.length);
  if (stock === NO_STOCK) return Sent.Full;
  parcel.draft = queue.objects.draft(stock, parcel.bytes);
  if (parcel.draft === 0) return attempt(queue, parcel);
  const sent = queue.locks.hold(Top.SendLock, append, parcel);
  if (sent !== Sent.Yes) {
    queue.objects.discard(parcel.draft);
    // Another sender may have gone to sleep for want of the draft's memory.
    queue.room.giveBack();
    queue.roomBell.ring();
  }
  return sent;
}

function isAtLimit({ words, maxMessages }: Queue, finished: number): boolean {
  return ((words[Top.Tail] - finished) | 0) >= maxMessages;
}

function stockFor({ words, room }: Queue, size: number): Stock {
  const stock = room.stock(size);
  // With no message left to leave, waiting would not help.
  return stock === NO_STOCK && Atomics.load(words, Top.Finished) === words[Top.Tail]
    ? room.stockAtAnyCost(size)
    : stock;
}

/** Now and then, frees what dead threads hold, and what is lost between messages. Returns whether it has tried. */
function lookForRoom(queue: Queue, { isStale }: Parcel): boolean {
  if (!isStale && !isPatrolDue(queue)) return false;
  const { room } = queue;
  patrol(queue);
  queue.peers.recover();
  if (room.freeablePages > room.pages >> 3) room.compact();
  return true;
}

function append(queue: Queue, { draft, kind }: Parcel): Sent {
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
  // The commit, which receivers read with no send lock. The unlock keeps it before the look at their bell.
  storeRelease(words, Top.Tail, tail + 1);
  queue.call.committed = true;
  return Sent.Yes;
}

function mustHoldBack(queue: Queue): boolean {
  const { words } = queue;
  const turn = Atomics.load(words, Top.Turn);
  if (turn === 0 || turn === queue.peers.id) return false;
  // The other sender may be waiting for the very message that this thread is handling.
  for (const { berth } of queue.deliveries) if (berth !== 0) return false;
  if (Math.abs((Date.now() - words[Top.TurnAt]) | 0) < TURN_LEASE_MS) return true;
  Atomics.compareExchange(words, Top.Turn, turn, 0);
  return false;
}

/** Keeps small messages from taking each bit of room before a large one has enough. */
function takeTurn({ words, peers }: Queue): void {
  const turn = Atomics.load(words, Top.Turn);
  if (turn !== 0 && turn !== peers.id) return;
  words[Top.TurnAt] = Date.now();
  Atomics.compareExchange(words, Top.Turn, 0, peers.id);
}

export function leaveTurn({ words, peers, roomBell }: Queue): void {
  if (Atomics.compareExchange(words, Top.Turn, peers.id, 0) === peers.id) roomBell.ring();
}

export function close(queue: Queue): void {
  queue.locks.hold(Top.SendLock, markClosed, undefined);
  queue.arrivalBell.ring();
  queue.roomBell.ring();
}

function markClosed(queue: Queue): void {
  Atomics.store(queue.words, Top.Closed, 1);
  queue.call.committed = true;
}
