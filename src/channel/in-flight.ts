/**
 * Moves messages into and out of the in-flight slots, where they stay while a receiver handles them. Every function
 * here that writes needs the receive lock.
 */
import { Generation } from '../extension/index.js';
import { Admission, admitSuspect, isPaused } from './isolation.js';
import type { Delivery, Queue } from './queue.js';
import { Slot, Cell, Control, Holder } from './words.js';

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
  words[slot + Slot.Tag] = delivery.tag = words[cell + Cell.Tag];
  words[slot + Slot.Attempt] = delivery.attempt = 1;
  words[slot + Slot.Sequence] = head;
  words[slot + Slot.IsSuspect] = 0;
  words[slot + Slot.Holder] = queue.peers.id;
  // This store commits the take. If the thread dies right after it, the repair finds the message both here and in the
  // ring buffer, and advances `Head`.
  words[slot + Slot.Object] = delivery.object = words[cell + Cell.Object];
  delivery.slot = slot;
  words[Control.Head] = head + 1;
  words[Control.InFlight]++;
  return true;
}

/** Returns the first word of an empty slot, or 0 if all are in use. */
function findEmptySlot(queue: Queue): number {
  const { words, slotsEnd } = queue;
  if (words[Control.InFlight] < words[Control.SlotsUsed]) {
    for (let slot: number = Control.Slots; slot < slotsEnd; slot += Slot.Words)
      if (words[slot + Slot.Object] === 0) return slot;
  }
  if (words[Control.SlotsUsed] === queue.slotCount) return 0;
  words[Control.SlotsUsed]++;
  return slotsEnd;
}

/** The slot of the requeued message that was sent first, or 0. */
function findOldestRequeued(queue: Queue, skipsSuspects: boolean): number {
  const { words } = queue;
  let oldest = 0;
  for (let slot: number = Control.Slots; slot < queue.slotsEnd; slot += Slot.Words) {
    if (!isRequeued(queue, slot) || (skipsSuspects && words[slot + Slot.IsSuspect] !== 0)) continue;
    if (oldest === 0 || ((words[slot + Slot.Sequence] - words[oldest + Slot.Sequence]) | 0) < 0) oldest = slot;
  }
  return oldest;
}

/** Gives `delivery` the oldest requeued message, unless that is a suspect for which this thread is not free. */
function takeRequeued(queue: Queue, delivery: Delivery, spare: number): boolean {
  const { words } = queue;
  let oldest = findOldestRequeued(queue, false);
  if (delivery.isAsync && words[oldest + Slot.IsSuspect] !== 0) {
    const admission = admitSuspect(queue, delivery, oldest);
    if (admission === Admission.Wait) return false;
    if (admission === Admission.Skip) oldest = findOldestRequeued(queue, true);
    if (oldest === 0) return takeFromRing(queue, delivery, spare);
  }
  delivery.object = words[oldest + Slot.Object];
  delivery.tag = words[oldest + Slot.Tag];
  words[oldest + Slot.Attempt] = delivery.attempt = words[oldest + Slot.Holder] >>> Holder.AttemptShift;
  words[oldest + Slot.Holder] = queue.peers.id;
  delivery.slot = oldest;
  words[Control.Requeued]--;
  return true;
}

export function isRequeued({ words }: Queue, slot: number): boolean {
  return words[slot + Slot.Object] !== 0 && (words[slot + Slot.Holder] & Holder.Requeued) !== 0;
}

/** Frees the message that `delivery` holds, and returns its slot, which is now empty. */
export function finish(queue: Queue, delivery: Delivery): number {
  const { words } = queue;
  const { slot } = delivery;
  try {
    // This is the commit. If the thread dies after it, the repair empties the slot, whose object is no longer live.
    queue.objects.end(delivery.object, delivery.tag & Generation.Mask, true);
  } finally {
    // Forget the slot even if something throws after the commit, since another delivery may have it by the next call.
    if (queue.call.committed) delivery.slot = 0;
  }
  words[slot + Slot.Object] = 0;
  delivery.slot = 0;
  words[Control.InFlight]--;
  // A plain store is enough: a sender loads this atomically after `prepareWait`, and this thread notifies only after
  // its unlock.
  words[Control.Finished]++;
  return slot;
}

/** Marks the message in `slot` to be delivered again. With `wasHandled`, its next attempt is one higher. */
export function requeue(queue: Queue, slot: number, wasHandled: boolean): void {
  const { words } = queue;
  words[slot + Slot.Holder] =
    ((words[slot + Slot.Attempt] + Number(wasHandled)) << Holder.AttemptShift) | Holder.Requeued;
  words[Control.Requeued]++;
}
