/** Takes messages from the ring, and lets them go. The caller of everything here holds the receive lock. */
import { Generation } from '../extension/index.js';
import type { Delivery, Queue } from './queue.js';
import { Berth, Cell, Top, Waiting } from './words.js';

/** Gives `delivery` the oldest message that waits, if there is one. `spare` is an empty berth, or 0. */
export function take(queue: Queue, delivery: Delivery, spare: number): boolean {
  const { words } = queue;
  if (words[Top.Returned] > 0) return takeAgain(queue, delivery);
  const head = words[Top.Head];
  // Pairs with the sender's store, so the cell and the bytes are visible.
  if (head === words[Top.SeenTail] && head === (words[Top.SeenTail] = Atomics.load(words, Top.Tail))) return false;
  const berth = spare || emptyBerth(queue);
  if (berth === 0) return false;
  const cell = queue.cell(head);
  words[berth + Berth.Tag] = delivery.tag = words[cell + Cell.Tag];
  words[berth + Berth.Attempt] = delivery.attempt = 1;
  words[berth + Berth.Sequence] = head;
  words[berth + Berth.Holder] = queue.peers.id;
  // The commit. If the thread dies here, the repair finds the message in both places and moves the head on.
  words[berth + Berth.Object] = delivery.object = words[cell + Cell.Object];
  delivery.berth = berth;
  words[Top.Head] = head + 1;
  words[Top.Held]++;
  return true;
}

function emptyBerth(queue: Queue): number {
  const { words, berthEnd } = queue;
  if (words[Top.Held] < words[Top.BerthTop]) {
    for (let berth: number = Top.Berths; berth < berthEnd; berth += Berth.Words)
      if (words[berth + Berth.Object] === 0) return berth;
  }
  if (words[Top.BerthTop] === queue.berthCount) return 0;
  words[Top.BerthTop]++;
  return berthEnd;
}

function takeAgain(queue: Queue, delivery: Delivery): boolean {
  const { words } = queue;
  let oldest = 0;
  for (let berth: number = Top.Berths; berth < queue.berthEnd; berth += Berth.Words) {
    if (!isReturned(queue, berth)) continue;
    if (oldest === 0 || ((words[berth + Berth.Sequence] - words[oldest + Berth.Sequence]) | 0) < 0) oldest = berth;
  }
  delivery.object = words[oldest + Berth.Object];
  delivery.tag = words[oldest + Berth.Tag];
  words[oldest + Berth.Attempt] = delivery.attempt = words[oldest + Berth.Holder] >>> Waiting.AttemptShift;
  words[oldest + Berth.Holder] = queue.peers.id;
  delivery.berth = oldest;
  words[Top.Returned]--;
  return true;
}

export function isReturned({ words }: Queue, berth: number): boolean {
  return words[berth + Berth.Object] !== 0 && (words[berth + Berth.Holder] & Waiting.Flag) !== 0;
}

/** Ends the message of `delivery`, and returns the berth that it had. */
export function finish(queue: Queue, delivery: Delivery): number {
  const { words } = queue;
  const { berth } = delivery;
  try {
    // The commit. The repair empties a berth whose object has ended.
    queue.objects.end(delivery.object, delivery.tag & Generation.Mask, true);
  } finally {
    // Even if what follows the commit throws, since the berth may be another's by the next call.
    if (queue.call.committed) delivery.berth = 0;
  }
  words[berth + Berth.Object] = 0;
  delivery.berth = 0;
  words[Top.Held]--;
  // A sender reads it atomically after it has listened, and this thread rings after the unlock.
  words[Top.Finished]++;
  return berth;
}

/** Has a held message wait again. With `wasHandled`, its next attempt is one higher. */
export function putBack(queue: Queue, berth: number, wasHandled: boolean): void {
  const { words } = queue;
  words[berth + Berth.Holder] =
    ((words[berth + Berth.Attempt] + Number(wasHandled)) << Waiting.AttemptShift) | Waiting.Flag;
  words[Top.Returned]++;
}
