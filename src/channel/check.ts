/** A channel's invariants. */
import { corrupt } from '../errors.js';
import { Generation, type ObjectNumber } from '../extension/index.js';
import { isReturned } from './in-flight.js';
import type { Queue } from './queue.js';
import { InFlightSlot, Cell, Top } from './words.js';

/** It holds both locks, the senders' first. Throws `ERR_ZS_CORRUPT`. */
export function checkQueue(queue: Queue): void {
  const { locks } = queue;
  const fault = locks.hold(Top.SendLock, () => locks.hold(Top.ReceiveLock, findFault, undefined), undefined);
  if (fault !== undefined) throw corrupt(queue.pool.name, `in the channel, ${fault}`);
}

function findFault(queue: Queue): string | undefined {
  const { words, objects } = queue;
  const [head, tail] = [words[Top.Head], words[Top.Tail]];
  if ((tail - head) >>> 0 > queue.maxMessages || words[Top.InFlightSlotTop] >>> 0 > queue.inFlightSlotCount)
    return 'a counter is out of range';
  const messages: [ObjectNumber, number][] = [];
  let returned = 0;
  for (
    let inFlightSlot: number = Top.InFlightSlots;
    inFlightSlot < queue.inFlightSlotEnd;
    inFlightSlot += InFlightSlot.Words
  ) {
    if (words[inFlightSlot + InFlightSlot.Object] !== 0)
      messages.push([words[inFlightSlot + InFlightSlot.Object], words[inFlightSlot + InFlightSlot.Tag]]);
    if (isReturned(queue, inFlightSlot)) returned++;
  }
  const held = messages.length;
  if (words[Top.Held] !== held || words[Top.Returned] !== returned || words[Top.Finished] !== ((head - held) | 0)) {
    return `the counters do not show the ${held} messages that are being handled or were put back`;
  }
  for (let sequence = head; sequence !== tail; sequence = (sequence + 1) | 0) {
    messages.push([words[queue.cell(sequence) + Cell.Object], words[queue.cell(sequence) + Cell.Tag]]);
  }
  if (messages.length > queue.maxMessages) return 'there are too many messages';
  const known = new Set<ObjectNumber>();
  for (const [object, tag] of messages) {
    if (!objects.isLive(object, tag & Generation.Mask)) return `a message is in object ${object}, which is not live`;
    if (known.has(object)) return `object ${object} holds two messages`;
    known.add(object);
  }
  for (let object = objects.top; object > 0; object--) {
    if (!known.has(object) && objects.liveGeneration(object) !== undefined) return `object ${object} holds no message`;
  }
  return undefined;
}
