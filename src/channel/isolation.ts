/**
 * Has a suspect message, whose thread died while it held it, handled with no other in flight in its next thread. If
 * it kills that thread too, no healthy message loses another attempt with it.
 *
 * A thread that finds a suspect at the front while it holds other messages drains: it takes none until those are done.
 * Then it takes the suspect, and no other until that is done. A handler may itself wait for a message that is thus
 * kept out, so two of these waits have a time limit:
 *
 * - A drain that takes too long is broken off until the slow messages are done. The next may take twice as long.
 * - The thread's other channels are paused, and waited for, only for a second. They may carry the suspect's own work.
 *   Their suspects do wait, since two that ran side by side could die together in thread after thread.
 *
 * All of this is private to the thread, and concerns only `consume`. A blocking call cannot wait for the thread's
 * other handlers, and a message that `receive` returns is not in flight.
 */
import { now } from '../platform/clock.js';
import type { Delivery, Queue } from './queue.js';
import { Control, InFlight } from './words.js';

const PATIENCE_MS = 1000;
/** A wait that timed out counts as at least this long, since a test may have stopped the clock. */
const WAIT_MS = 4;

/** The deliveries of this thread's calls of `consume`, on all channels. */
export const asyncDeliveries: Set<Delivery> = new Set();
/** The channel for whose suspect this thread's other channels are paused. */
let pause: { readonly queue: Queue; readonly limit: TimeLimit } | undefined;
/** The channel from which this thread has last taken a suspect. */
let lastAdmitted: Queue | undefined;
const drains = new WeakMap<Queue, Drain>();
let timeouts = 0;

/** Notes that a wait of `consume` has timed out. */
export function countTimeout(): void {
  timeouts++;
}

class TimeLimit {
  readonly ms: number;
  readonly #start: number = now();
  readonly #timeouts: number = timeouts;

  constructor(ms: number) {
    this.ms = ms;
  }

  get isPast(): boolean {
    return Math.max(now() - this.#start, (timeouts - this.#timeouts) * WAIT_MS) > this.ms;
  }
}

/** A thread's wait to be free for the suspect with this sequence number and last attempt. */
interface Drain {
  readonly sequence: number;
  readonly attempt: number;
  limit: TimeLimit;
  /** Set while the drain is broken off: the sequence numbers of the messages that outlasted it. */
  slow: Set<number> | undefined;
}

/** What a `consume` does about a suspect at the front of the channel. */
export const enum Admission {
  Take,
  Wait,
  /** Leave it, and take another message. */
  Skip,
}

/** Whether a `consume` may take no message now, because of a suspect in this thread. */
export function isPaused(queue: Queue): boolean {
  if (queue.suspect !== undefined) {
    if (queue.suspect.slot !== 0) return true;
    queue.suspect = undefined;
    queue.consumes.wake();
  }
  if (pause === undefined || pause.queue === queue) return false;
  const { suspect, words } = pause.queue;
  const isNeeded = suspect !== undefined ? suspect.slot !== 0 : drains.has(pause.queue) && words[Control.Requeued] > 0;
  if (!isNeeded || pause.limit.isPast) pause = undefined;
  return pause !== undefined;
}

/** Decides whether `delivery`, which is empty and not paused, takes the suspect in `slot`. */
export function admitSuspect(queue: Queue, delivery: Delivery, slot: number): Admission {
  const { words } = queue;
  const sequence = words[slot + InFlight.Sequence];
  const attempt = words[slot + InFlight.Attempt];
  let drain = drains.get(queue);
  if (drain?.sequence !== sequence || drain.attempt !== attempt) {
    drain = { sequence, attempt, limit: new TimeLimit(PATIENCE_MS), slow: undefined };
    drains.set(queue, drain);
    pause = { queue, limit: drain.limit };
  }
  const held = holding(queue.deliveries).map((other) => words[other.slot + InFlight.Sequence]);
  const hasOtherSuspect = lastAdmitted !== queue && (lastAdmitted?.suspect?.slot ?? 0) !== 0;
  const isFree = pause === undefined || pause.limit.isPast || holding(asyncDeliveries).length === 0;
  if (held.length === 0 && isFree && !hasOtherSuspect) {
    drains.delete(queue);
    lastAdmitted = queue;
    queue.suspect = delivery;
    pause = { queue, limit: new TimeLimit(PATIENCE_MS) };
    return Admission.Take;
  }
  if (!drain.limit.isPast) return Admission.Wait;
  if (hasOtherSuspect) return Admission.Skip;
  const slow = (drain.slow ??= new Set(held));
  if (held.some((other) => slow.has(other))) return Admission.Skip;
  drain.slow = undefined;
  drain.limit = new TimeLimit(2 * drain.limit.ms);
  return Admission.Wait;
}

function holding(deliveries: Set<Delivery>): Delivery[] {
  return [...deliveries].filter(({ slot }) => slot !== 0);
}

/** Forgets a channel on which a `consume` has ended, unless it still matters, so that its memory can be collected. */
export function releasePause(queue: Queue): void {
  if (holding(queue.deliveries).length > 0) return;
  if (pause?.queue === queue) pause = undefined;
  if (lastAdmitted === queue) lastAdmitted = undefined;
}
