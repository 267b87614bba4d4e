/** Checks a channel's invariants, for `Channel.check`. */
import { corrupt } from '../errors.js';
import { Generation, type ObjectNumber } from '../extension/index.js';
import { isRequeued } from './in-flight.js';
import type { Queue } from './queue.js';
import { InFlight, Cell, Control } from './words.js';

/** Takes both locks, the send lock first, and throws `ERR_ZS_CORRUPT` if an invariant is broken. */
export function checkQueue(queue: Queue): void {
  const { locks } = queue;
  const fault = locks.hold(Control.SendLock, () => locks.hold(Control.ReceiveLock, findFault, undefined), undefined);
  if (fault !== undefined) throw corrupt(queue.poolSettings.name, `in the channel, ${fault}`);
}

function findFault(queue: Queue): string | undefined {
  const { words, objects } = queue;
  const [head, tail] = [words[Control.Head], words[Control.Tail]];
  if ((tail - head) >>> 0 > queue.maxMessages || words[Control.InFlightTop] >>> 0 > queue.maxInFlight)
    return 'a counter is out of range';
  const messages: [ObjectNumber, number][] = [];
  let requeued = 0;
  for (let slot: number = Control.FirstInFlight; slot < queue.inFlightEnd; slot += InFlight.Words) {
    if (words[slot + InFlight.Object] !== 0) messages.push([words[slot + InFlight.Object], words[slot + InFlight.Tag]]);
    if (isRequeued(queue, slot)) requeued++;
  }
  const inFlight = messages.length;
  if (
    words[Control.InFlightCount] !== inFlight ||
    words[Control.Requeued] !== requeued ||
    words[Control.Finished] !== ((head - inFlight) | 0)
  ) {
    return `the counters do not show the ${inFlight} messages that are being handled or were requeued`;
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
