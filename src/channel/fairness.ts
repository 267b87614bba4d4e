/**
 * Keeps a stream of small messages from starving a large one. The sender that has waited longest gets the turn, and
 * holds other threads' sends back, so that the room that receivers free adds up for it.
 *
 * Holding back could cause a deadlock, since a receiver may have to send before it finishes its message. Nobody can
 * tell such a receiver from a slow one, so the sender with the turn alternates between two states. A stall is a time
 * in which no message leaves the channel.
 *
 *            a stall has lasted for `patience`
 *   holding ────────────────────────────────────► yielding (other sends may pass)
 *      ▲                                             │
 *      └─────────────────────────────────────────────┘
 *            a message from before the stall has left, and four times the stall has passed; `patience` doubles
 *
 * - Every stall ends in yielding, so the turn causes no deadlock, whichever thread sends and whatever it is handling.
 * - Yielding lasts four times as long as the stall, so a receiver that also sends loses at most a fifth of its time.
 * - The patience comes to exceed any job's time. The hold then lasts until there is room, so the sender is not starved.
 * - While every message from before the stall is still in the channel, another hold would stall in the same way, so
 *   the sender goes on yielding.
 *
 * The shared words are only hints, and any mix of their values is safe. The waiting thread alone measures durations.
 */
import { now } from '../platform/clock.js';
import type { Queue } from './queue.js';
import { InFlight, Control } from './words.js';

/** A sender that has waited this long asks for the turn. */
const OVERDUE_MS = 2;
const FIRST_PATIENCE_MS = 8;
const YIELD_PER_STALL = 4;
/** A sender that has not tried for this long, beyond its patience, is busy with something else and loses the turn. */
const LEASE_MS = 500;
/** A wait that timed out counts as at least this long, since a test may have stopped the clock. */
const WAIT_MS = 4;

/** Whether another thread's waiting send goes first. */
export function mustHoldBack({ words, peers }: Queue): boolean {
  const turn = Atomics.load(words, Control.Turn);
  if (turn === 0 || turn === peers.id) return false;
  if (Math.abs((Date.now() - words[Control.TurnAt]) | 0) < words[Control.TurnLease])
    return Atomics.load(words, Control.TurnYields) === 0;
  Atomics.compareExchange(words, Control.Turn, turn, 0);
  return false;
}

/** Gives up the turn if this thread has it, and wakes the senders that it held back. */
export function leaveTurn({ words, peers, notFull }: Queue): void {
  if (Atomics.compareExchange(words, Control.Turn, peers.id, 0) === peers.id) notFull.notify();
}

/** One waiting send's claim to the turn. */
export class TurnClaim {
  /** Its rank among the waiting senders, drawn once it is overdue. The lowest ticket gets the turn. */
  #ticket: number | undefined;
  #triedAt: number = now();
  /** The milliseconds since its first attempt. `#finishedAt` and `#stall.until` are on this scale too. */
  #waited: number = 0;
  #patience: number = FIRST_PATIENCE_MS;
  #hadTurn: boolean = false;
  /** The last value of `Finished` that it saw, and when it first saw that value. */
  #finished: number = 0;
  #finishedAt: number = 0;
  /** Set while it yields: `Tail` and the number of messages at the stall, and the earliest time to hold again. */
  #stall: { readonly tail: number; readonly messages: number; readonly until: number } | undefined;

  get isOverdue(): boolean {
    return this.#ticket !== undefined;
  }

  /** Takes or keeps the turn if it is due. It is called after each attempt that has found no room. */
  renew(queue: Queue, timedOut: boolean): void {
    const { words, peers } = queue;
    const time = now();
    const absence = Math.max(time - this.#triedAt, timedOut ? WAIT_MS : 0);
    this.#triedAt = time;
    this.#waited += absence;
    if (this.#waited <= OVERDUE_MS) return;
    const ticket = (this.#ticket ??= Atomics.add(words, Control.Tickets, 1));
    const turn = Atomics.load(words, Control.Turn);
    if (turn !== 0 && turn !== peers.id && ((ticket - words[Control.TurnTicket]) | 0) > 0) {
      this.#hadTurn = false;
      return;
    }
    // The turn has lapsed, perhaps while this very thread ran a slow job, so make the next lease outlast such a job.
    if (this.#hadTurn && turn !== peers.id && absence > LEASE_MS) this.#patience = 2 * this.#patience + LEASE_MS;
    const yields = Number(this.#shouldYield(queue));
    this.#hadTurn = true;
    words[Control.TurnTicket] = ticket;
    words[Control.TurnAt] = Date.now();
    words[Control.TurnLease] = Math.min(LEASE_MS + this.#patience, 2 ** 30);
    const yielded = Atomics.exchange(words, Control.TurnYields, yields);
    Atomics.compareExchange(words, Control.Turn, turn, peers.id);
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
    const finished = Atomics.load(queue.words, Control.Finished);
    if (finished !== this.#finished || stall !== undefined || !this.#hadTurn) {
      this.#finished = finished;
      this.#finishedAt = this.#waited;
    }
    const stalledFor = this.#waited - this.#finishedAt;
    if (stalledFor < this.#patience) return false;
    const tail = Atomics.load(queue.words, Control.Tail);
    const lostTime = Math.min(stalledFor, LEASE_MS + this.#patience);
    this.#stall = { tail, messages: (tail - finished) | 0, until: this.#waited + YIELD_PER_STALL * lostTime };
    return true;
  }
}

/** Counts the messages in the channel that were sent before `Tail` had this value. With no lock, it is an estimate. */
function countSentBefore({ words, inFlightEnd }: Queue, tail: number): number {
  let count = Math.max(0, (tail - Atomics.load(words, Control.Head)) | 0);
  for (let slot: number = Control.FirstInFlight; slot < inFlightEnd; slot += InFlight.Words)
    if (words[slot + InFlight.Object] !== 0 && ((tail - words[slot + InFlight.Sequence]) | 0) > 0) count++;
  return count;
}
