/**
 * Fairness between senders: the one that has waited longest has the turn, and may hold the others back.
 *
 *            no message has left for `patience`
 *   holding ────────────────────────────────────► yielding
 *      ▲                                             │
 *      └─────────────────────────────────────────────┘
 *            a message from before the stall has left, and four times the stall has passed; `patience` doubles
 *
 * Nobody can tell a slow receiver from one that waits for a send that is held back, so the turn tries both answers.
 * - Every stall ends in yielding, so the turn causes no deadlock, whichever thread sends and whatever it is handling.
 * - Yielding lasts four times as long as the stall, so a receiver that also sends loses at most a fifth of its time.
 * - The patience comes to exceed any job's time. The hold then lasts until there is room, so the sender is not starved.
 * - While all that stalled the channel is still in it, another hold would end in the same stall, so there is none.
 *
 * The shared words are only advice, and any mix of their values is safe. Durations are measured by the waiting thread alone.
 */
import { now } from '../platform/clock.js';
import type { Queue } from './queue.js';
import { InFlightSlot, Top } from './words.js';

/** A sender that has waited this long asks for the turn. */
const OVERDUE_MS = 2;
const FIRST_PATIENCE_MS = 8;
const YIELD_PER_STALL = 4;
/** A sender that has not tried for this long, beyond its patience, is busy with something else and loses the turn. */
const LEASE_MS = 500;
/** What a timed wait with no ring counts for at least, since a test may have stopped the clock. */
const WAIT_MS = 4;

/** Whether another thread's waiting send goes first. */
export function mustHoldBack({ words, peers }: Queue): boolean {
  const turn = Atomics.load(words, Top.Turn);
  if (turn === 0 || turn === peers.id) return false;
  if (Math.abs((Date.now() - words[Top.TurnAt]) | 0) < words[Top.TurnLease])
    return Atomics.load(words, Top.TurnYields) === 0;
  Atomics.compareExchange(words, Top.Turn, turn, 0);
  return false;
}

export function leaveTurn({ words, peers, notFull }: Queue): void {
  if (Atomics.compareExchange(words, Top.Turn, peers.id, 0) === peers.id) notFull.notify();
}

/** One waiting send's claim to the turn. */
export class TurnClaim {
  /** Its place among the waiting senders, once it is overdue. */
  #ticket: number | undefined;
  #triedAt: number = now();
  /** The time since its first attempt, which the other times here are values of. */
  #waited: number = 0;
  #patience: number = FIRST_PATIENCE_MS;
  #hadTurn: boolean = false;
  /** The last value of `Finished` that it saw, and since when. */
  #finished: number = 0;
  #finishedAt: number = 0;
  /** Set while it yields: `Tail` at the stall, the messages that the channel had then, and the earliest end. */
  #stall: { readonly tail: number; readonly messages: number; readonly until: number } | undefined;

  get isOverdue(): boolean {
    return this.#ticket !== undefined;
  }

  /** Follows each attempt that has found no room. */
  renew(queue: Queue, isStale: boolean): void {
    const { words, peers } = queue;
    const time = now();
    const absence = Math.max(time - this.#triedAt, isStale ? WAIT_MS : 0);
    this.#triedAt = time;
    this.#waited += absence;
    if (this.#waited <= OVERDUE_MS) return;
    const ticket = (this.#ticket ??= Atomics.add(words, Top.Tickets, 1));
    const turn = Atomics.load(words, Top.Turn);
    if (turn !== 0 && turn !== peers.id && ((ticket - words[Top.TurnTicket]) | 0) > 0) {
      this.#hadTurn = false;
      return;
    }
    // The turn has lapsed, perhaps during a slow job of this very thread's, and the next lease should outlast one.
    if (this.#hadTurn && turn !== peers.id && absence > LEASE_MS) this.#patience = 2 * this.#patience + LEASE_MS;
    const yields = Number(this.#shouldYield(queue));
    this.#hadTurn = true;
    words[Top.TurnTicket] = ticket;
    words[Top.TurnAt] = Date.now();
    words[Top.TurnLease] = Math.min(LEASE_MS + this.#patience, 2 ** 30);
    const yielded = Atomics.exchange(words, Top.TurnYields, yields);
    Atomics.compareExchange(words, Top.Turn, turn, peers.id);
    if (yields > yielded) queue.notFull.notify();
  }

  #shouldYield(queue: Queue): boolean {
    const stall = this.#stall;
    if (stall !== undefined) {
      if (this.#waited < stall.until) return true;
      if (stall.messages > 0 && countSentBefore(queue, stall.tail) >= stall.messages) return true;
      this.#stall = undefined;
      this.#patience *= 2;
    }
    const finished = Atomics.load(queue.words, Top.Finished);
    if (finished !== this.#finished || stall !== undefined || !this.#hadTurn) {
      this.#finished = finished;
      this.#finishedAt = this.#waited;
    }
    const quiet = this.#waited - this.#finishedAt;
    if (quiet < this.#patience) return false;
    const tail = Atomics.load(queue.words, Top.Tail);
    const lost = Math.min(quiet, LEASE_MS + this.#patience);
    this.#stall = { tail, messages: (tail - finished) | 0, until: this.#waited + YIELD_PER_STALL * lost };
    return true;
  }
}

/** The messages in the channel that were sent before `Tail` had this value. It takes no lock, and so is an estimate. */
function countSentBefore({ words, inFlightSlotEnd }: Queue, tail: number): number {
  let count = Math.max(0, (tail - Atomics.load(words, Top.Head)) | 0);
  for (let inFlightSlot: number = Top.InFlightSlots; inFlightSlot < inFlightSlotEnd; inFlightSlot += InFlightSlot.Words)
    if (
      words[inFlightSlot + InFlightSlot.Object] !== 0 &&
      ((tail - words[inFlightSlot + InFlightSlot.Sequence]) | 0) > 0
    )
      count++;
  return count;
}
