/**
 * Moves messages into and out of the in-flight slots, where they stay while a receiver handles them. Every function
 * here that writes needs the receive lock.
 */
import { Generation } from '../extension/index.js';
import { Admission, admitSuspect, isPaused } from './isolation.js';
import type { Delivery, Queue } from './queue.js';
import { InFlight, Cell, Control, Holder } from './words.js';

/** Gives `delivery` the oldest message that waits, if there is one. `spare` is an empty slot to reuse, or 0. */
export function take(queue: Queue, delivery: Delivery, spare: number): boolean {
  const { words } = queue;
  if (delivery.isAsync && isPaused(queue)) return false;
  return words[Control.Requeued] > 0 ? takeRequeued(queue, delivery, spare) : takeFromRing(queue, delivery, spare);
}

function takeFromRing(queue: Queue, delivery: Delivery, spare: number): boolean {
  const { words } = queue;
  const head = words[Control.Head];
  // This load pairs with the sender's store to `Tail`, so the cell and the message's bytes are visible.
  if (head === words[Control.SeenTail] && head === (words[Control.SeenTail] = Atomics.load(words, Control.Tail)))
    return false;
  const slot = spare || findEmptySlot(queue);
  if (slot === 0) return false;
  const cell = queue.cell(head);
  words[slot + InFlight.Tag] = delivery.tag = words[cell + Cell.Tag];
  words[slot + InFlight.Attempt] = delivery.attempt = 1;
  words[slot + InFlight.Sequence] = head;
  words[slot + InFlight.IsSuspect] = 0;
  words[slot + InFlight.Holder] = queue.peers.id;
  // This store commits the take. If the thread dies right after it, the repair finds the message both here and in the
  // ring buffer, and advances `Head`.
  words[slot + InFlight.Object] = delivery.object = words[cell + Cell.Object];
  delivery.slot = slot;
  words[Control.Head] = head + 1;
  words[Control.InFlightCount]++;
  return true;
}

/** Returns the first word of an empty slot, or 0 if all are in use. */
function findEmptySlot(queue: Queue): number {
  const { words, inFlightEnd } = queue;
  if (words[Control.InFlightCount] < words[Control.InFlightTop]) {
    for (let slot: number = Control.FirstInFlight; slot < inFlightEnd; slot += InFlight.Words)
      if (words[slot + InFlight.Object] === 0) return slot;
  }
  if (words[Control.InFlightTop] === queue.maxInFlight) return 0;
  words[Control.InFlightTop]++;
  return inFlightEnd;
}

/** The slot of the requeued message that was sent first, or 0. */
function findOldestRequeued(queue: Queue, skipsSuspects: boolean): number {
  const { words } = queue;
  let oldest = 0;
  for (let slot: number = Control.FirstInFlight; slot < queue.inFlightEnd; slot += InFlight.Words) {
    if (!isRequeued(queue, slot) || (skipsSuspects && words[slot + InFlight.IsSuspect] !== 0)) continue;
    if (oldest === 0 || ((words[slot + InFlight.Sequence] - words[oldest + InFlight.Sequence]) | 0) < 0) oldest = slot;
  }
  return oldest;
}

/** Gives `delivery` the oldest requeued message, unless that is a suspect for which this thread is not free. */
function takeRequeued(queue: Queue, delivery: Delivery, spare: number): boolean {
  const { words } = queue;
  let oldest = findOldestRequeued(queue, false);
  if (delivery.isAsync && words[oldest + InFlight.IsSuspect] !== 0) {
    const admission = admitSuspect(queue, delivery, oldest);
    if (admission === Admission.Wait) return false;
    if (admission === Admission.Skip) oldest = findOldestRequeued(queue, true);
    if (oldest === 0) return takeFromRing(queue, delivery, spare);
  }
  delivery.object = words[oldest + InFlight.Object];
  delivery.tag = words[oldest + InFlight.Tag];
  words[oldest + InFlight.Attempt] = delivery.attempt = words[oldest + InFlight.Holder] >>> Holder.AttemptShift;
  words[oldest + InFlight.Holder] = queue.peers.id;
  delivery.slot = oldest;
  words[Control.Requeued]--;
  return true;
}

export function isRequeued({ words }: Queue, slot: number): boolean {
  return words[slot + InFlight.Object] !== 0 && (words[slot + InFlight.Holder] & Holder.Requeued) !== 0;
}

/** Frees the message that `delivery` holds, and returns its slot, which is now empty. */
export function finish(queue: Queue, delivery: Delivery): number {
  const { words } = queue;
  const { slot } = delivery;
  try {
    // This is the commit. If the thread dies after it, the repair empties the slot, whose object is no longer live.
    queue.objects.free(delivery.object, delivery.tag & Generation.Mask, true);
  } finally {
    // Forget the slot even if something throws after the commit, since another delivery may have it by the next call.
    if (queue.currentCall.committed) delivery.slot = 0;
  }
  words[slot + InFlight.Object] = 0;
  delivery.slot = 0;
  words[Control.InFlightCount]--;
  // A plain store is enough: a sender loads this atomically after `prepareWait`, and this thread notifies only after
  // its unlock.
  words[Control.Finished]++;
  return slot;
}

/** Marks the message in `slot` to be delivered again. With `wasHandled`, its next attempt is one higher. */
export function requeue(queue: Queue, slot: number, wasHandled: boolean): void {
  const { words } = queue;
  words[slot + InFlight.Holder] =
    ((words[slot + InFlight.Attempt] + Number(wasHandled)) << Holder.AttemptShift) | Holder.Requeued;
  words[Control.Requeued]++;
}
