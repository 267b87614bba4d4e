/** Takes messages from the ring, and lets them go. The caller of everything here holds the receive lock. */
import { Generation } from '../extension/index.js';
import type { Delivery, Queue } from './queue.js';
import { InFlightSlot, Cell, Top, Waiting } from './words.js';

/** Gives `delivery` the oldest message that waits, if there is one. `spare` is an empty in-flight slot, or 0. */
export function take(queue: Queue, delivery: Delivery, spare: number): boolean {
  const { words } = queue;
  if (words[Top.Returned] > 0) return takeAgain(queue, delivery);
  const head = words[Top.Head];
  // Pairs with the sender's store, so the cell and the bytes are visible.
  if (head === words[Top.SeenTail] && head === (words[Top.SeenTail] = Atomics.load(words, Top.Tail))) return false;
  const inFlightSlot = spare || emptyInFlightSlot(queue);
  if (inFlightSlot === 0) return false;
  const cell = queue.cell(head);
  words[inFlightSlot + InFlightSlot.Tag] = delivery.tag = words[cell + Cell.Tag];
  words[inFlightSlot + InFlightSlot.Attempt] = delivery.attempt = 1;
  words[inFlightSlot + InFlightSlot.Sequence] = head;
  words[inFlightSlot + InFlightSlot.Holder] = queue.peers.id;
  // The commit. If the thread dies here, the repair finds the message in both places and moves the head on.
  words[inFlightSlot + InFlightSlot.Object] = delivery.object = words[cell + Cell.Object];
  delivery.inFlightSlot = inFlightSlot;
  words[Top.Head] = head + 1;
  words[Top.Held]++;
  return true;
}

function emptyInFlightSlot(queue: Queue): number {
  const { words, inFlightSlotEnd } = queue;
  if (words[Top.Held] < words[Top.InFlightSlotTop]) {
    for (
      let inFlightSlot: number = Top.InFlightSlots;
      inFlightSlot < inFlightSlotEnd;
      inFlightSlot += InFlightSlot.Words
    )
      if (words[inFlightSlot + InFlightSlot.Object] === 0) return inFlightSlot;
  }
  if (words[Top.InFlightSlotTop] === queue.inFlightSlotCount) return 0;
  words[Top.InFlightSlotTop]++;
  return inFlightSlotEnd;
}

function takeAgain(queue: Queue, delivery: Delivery): boolean {
  const { words } = queue;
  let oldest = 0;
  for (
    let inFlightSlot: number = Top.InFlightSlots;
    inFlightSlot < queue.inFlightSlotEnd;
    inFlightSlot += InFlightSlot.Words
  ) {
    if (!isReturned(queue, inFlightSlot)) continue;
    if (oldest === 0 || ((words[inFlightSlot + InFlightSlot.Sequence] - words[oldest + InFlightSlot.Sequence]) | 0) < 0)
      oldest = inFlightSlot;
  }
  delivery.object = words[oldest + InFlightSlot.Object];
  delivery.tag = words[oldest + InFlightSlot.Tag];
  words[oldest + InFlightSlot.Attempt] = delivery.attempt =
    words[oldest + InFlightSlot.Holder] >>> Waiting.AttemptShift;
  words[oldest + InFlightSlot.Holder] = queue.peers.id;
  delivery.inFlightSlot = oldest;
  words[Top.Returned]--;
  return true;
}

export function isReturned({ words }: Queue, inFlightSlot: number): boolean {
  return (
    words[inFlightSlot + InFlightSlot.Object] !== 0 && (words[inFlightSlot + InFlightSlot.Holder] & Waiting.Flag) !== 0
  );
}

/** Ends the message of `delivery`, and returns the in-flight slot that it had. */
export function finish(queue: Queue, delivery: Delivery): number {
  const { words } = queue;
  const { inFlightSlot } = delivery;
  try {
    // The commit. The repair empties an in-flight slot whose object has ended.
    queue.objects.end(delivery.object, delivery.tag & Generation.Mask, true);
  } finally {
    // Even if what follows the commit throws, since the in-flight slot may be another's by the next call.
    if (queue.call.committed) delivery.inFlightSlot = 0;
  }
  words[inFlightSlot + InFlightSlot.Object] = 0;
  delivery.inFlightSlot = 0;
  words[Top.Held]--;
  // A sender reads it atomically after it has listened, and this thread rings after the unlock.
  words[Top.Finished]++;
  return inFlightSlot;
}

/** Has a held message wait again. With `wasHandled`, its next attempt is one higher. */
export function putBack(queue: Queue, inFlightSlot: number, wasHandled: boolean): void {
  const { words } = queue;
  words[inFlightSlot + InFlightSlot.Holder] =
    ((words[inFlightSlot + InFlightSlot.Attempt] + Number(wasHandled)) << Waiting.AttemptShift) | Waiting.Flag;
  words[Top.Returned]++;
}
