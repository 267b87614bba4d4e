/**
 * Attaches a thread to a value's pool on demand, so that a worker needs no set-up.
 *
 * Each loan or call counts as one user of the thread's attachment, as a `Pool` does. Attaching for the first time and
 * detaching for the last cost far more than a loan. So an attachment that was made here is kept a little longer, for the
 * next task. One that the user made is never kept, so that the user's last `detach` still takes effect at once.
 */
import type { Heap } from '../heap/heap.js';
import { builtin } from '../platform/host.js';
import { attach, type Attachment, detach } from '../pool/attachment.js';
import { enter, isDestroyed } from '../pool/housekeeping.js';

/** A kept attachment is given up after one to two of these with no use. */
const IDLE_MS = 1000;
/** A piscina worker's timers may never run, since it blocks between tasks. So the number is limited as well. */
const MOST_KEPT = 8;

/** For each kept attachment, oldest first: whether it has been used since the timer last fired. */
const kept = new Map<Attachment, boolean>();
let isTimerSet = false;

/** Counts one more user of this thread's attachment. The caller must `detach` the result once. */
export function attachTo(buffer: SharedArrayBuffer): Attachment {
  const attachment = attach(buffer);
  if (kept.has(attachment)) kept.set(attachment, true);
  else if (attachment.users === 1) keep(attach(buffer));
  return attachment;
}

/** Runs `body` as one call on the pool in `buffer`. */
export function withHeap<T>(buffer: SharedArrayBuffer, body: (heap: Heap) => T): T {
  const attachment = attachTo(buffer);
  try {
    return body(enter(attachment.heap as Heap));
  } finally {
    detach(attachment);
  }
}

function keep(attachment: Attachment): void {
  for (const old of kept.keys()) if (isDestroyed(old.heap as Heap)) giveUp(old);
  if (kept.size === MOST_KEPT) giveUp(kept.keys().next().value as Attachment);
  kept.set(attachment, true);
  setTimer();
}

function giveUp(attachment: Attachment): void {
  kept.delete(attachment);
  detach(attachment);
}

/** The timer does not keep the process alive. An AudioWorklet has no timers, and stays attached. */
function setTimer(): void {
  if (isTimerSet || kept.size === 0) return;
  isTimerSet = true;
  const timers = builtin('timers');
  if (timers !== undefined) timers.setTimeout(giveUpIdle, IDLE_MS).unref();
  else globalThis.setTimeout?.(giveUpIdle, IDLE_MS);
}

function giveUpIdle(): void {
  isTimerSet = false;
  for (const [attachment, wasUsed] of kept) {
    if (wasUsed) kept.set(attachment, false);
    else giveUp(attachment);
  }
  setTimer();
}
