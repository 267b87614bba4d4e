/**
 * The steps of receiving one message, none of which waits: take it into an in-flight slot, read it with no lock held,
 * and then acknowledge or reject it.
 */
import { corrupt } from '../errors.js';
import { Generation, type ThreadContext } from '../extension/index.js';
import { sharedText } from '../platform/text.js';
import { finish, requeue, take } from './in-flight.js';
import type { Delivery, Queue } from './queue.js';
import { isScanDue, scanForDead } from './repair.js';
import { Control, Padding } from './words.js';

/** The outcome of trying to take a message. */
export const enum Taken {
  Message,
  /** No message can be taken now, but one may come. */
  Empty,
  /** The channel is closed and no message waits, but some are being handled, and may be requeued. */
  Closed,
  /** The channel is closed, and no message waits or is being handled. */
  Drained,
}

/** Whether the channel is open and surely has no message to take. It takes no lock, so polling disturbs nobody. */
function looksEmpty({ words }: Queue): boolean {
  return (
    words[Control.SeenTail] === words[Control.Head] &&
    Atomics.load(words, Control.Tail) === words[Control.Head] &&
    Atomics.load(words, Control.Requeued) === 0 &&
    Atomics.load(words, Control.Closed) === 0
  );
}

/** Runs `advance` as a call, unless that would surely do nothing. After a timed-out wait it scans for dead threads. */
export function takeNext(context: ThreadContext<Queue>, delivery: Delivery, timedOut: boolean): Taken {
  if (timedOut) context.call(scanForDead, undefined);
  if (delivery.slot !== 0 || !looksEmpty(context.state)) return context.call(advance, delivery);
  context.assertOpen();
  return Taken.Empty;
}

/** Acknowledges the message that `delivery` holds, if any, and takes the next, in one hold of the receive lock. */
function advance(queue: Queue, delivery: Delivery): Taken {
  const { words } = queue;
  const isFinishing = delivery.slot !== 0;
  // Another thread holds a message, and may have died.
  if (words[Control.InFlightCount] > Number(isFinishing) && isScanDue(queue)) scanForDead(queue);
  const taken = queue.locks.hold(Control.ReceiveLock, finishAndTake, delivery);
  if (isFinishing) announceSpace(queue);
  if (taken === Taken.Message) queue.notEmpty.itemsSinceSpin++;
  return taken;
}

function finishAndTake(queue: Queue, delivery: Delivery): Taken {
  const spare = delivery.slot !== 0 ? finish(queue, delivery) : 0;
  // Finishing has set this flag. Clear it, so that an exception in the take reaches the caller.
  queue.currentCall.committed = false;
  if (take(queue, delivery, spare)) return Taken.Message;
  if (!queue.isClosed) return Taken.Empty;
  // A message may have been sent between the first take and the closing.
  if (take(queue, delivery, spare)) return Taken.Message;
  const { words } = queue;
  return words[Control.Head] !== Atomics.load(words, Control.Tail)
    ? Taken.Empty
    : words[Control.InFlightCount] > 0
      ? Taken.Closed
      : Taken.Drained;
}

/** Removes the message that `delivery` holds, if any, from the channel. */
export function acknowledge(queue: Queue, delivery: Delivery): void {
  if (delivery.slot === 0) return;
  queue.locks.hold(Control.ReceiveLock, finish, delivery);
  announceSpace(queue);
}

/** Wakes those who wait for a message to leave the channel. */
function announceSpace(queue: Queue): void {
  const { words, notFull } = queue;
  // Trim first, so that a sender that begins to wait after the check below finds the memory.
  queue.space.trimThreadCache();
  if (notFull.hasWaiters) {
    queue.space.flushThreadCache();
    notFull.notify();
  }
  // Consumers of a closed channel wait for the last message to be handled.
  if (words[Control.Closed] !== 0 && words[Control.InFlightCount] === 0) queue.notEmpty.notify();
}

/** Requeues the message that `delivery` holds, if any, so that it is delivered again. */
export function reject(queue: Queue, delivery: Delivery): void {
  if (delivery.slot === 0) return;
  queue.locks.hold(Control.ReceiveLock, requeueOwn, delivery);
  queue.notEmpty.notify();
}

/**
 * Requeues a message after an error. If that fails too, its slot belongs to no delivery, and this thread's next scan
 * for dead threads requeues it.
 */
export function tryReject(context: ThreadContext<Queue>, delivery: Delivery): void {
  try {
    context.cleanUp(reject, delivery);
  } catch {
    // The caller has an error of its own to report.
  }
}

function requeueOwn(queue: Queue, delivery: Delivery): void {
  requeue(queue, delivery.slot, delivery.isAttemptSpent);
  delivery.slot = 0;
}

/** By how many bytes a message's object is longer than the message. */
export function paddingOf(tag: number): number {
  return (tag >> Padding.Shift) & Padding.Max;
}

/** Copies the message that `delivery` holds into private memory. */
export function copyBytes(queue: Queue, delivery: Delivery): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(lengthOf(queue, delivery));
  copyInto(queue, delivery, bytes.length, bytes);
  return bytes;
}

/** Reads the message that `delivery` holds as UTF-8. */
export function copyText(queue: Queue, delivery: Delivery): string {
  const length = lengthOf(queue, delivery);
  const text = sharedText();
  const scratch = text.scratchFor(length);
  copyInto(queue, delivery, length, scratch);
  return text.decode(scratch, length);
}

function lengthOf({ objects }: Queue, { object, tag }: Delivery): number {
  return objects.sizeOf(object) - paddingOf(tag);
}

function copyInto(
  { objects, poolSettings }: Queue,
  { object, tag }: Delivery,
  length: number,
  target: Uint8Array,
): void {
  const pin = objects.pin(object, tag & Generation.Mask);
  if (pin === 0) throw corrupt(poolSettings.name, `a message is in object ${object}, which was freed through the pool`);
  objects.copyOut(objects.locationOf(object), 0, length, target, 0);
  objects.unpin(object, pin);
}

/** Counts the messages that wait, including those that dead threads held. */
export function countWaiting(queue: Queue): number {
  scanForDead(queue);
  return queue.locks.hold(Control.ReceiveLock, countWaitingLocked, undefined);
}

function countWaitingLocked({ words }: Queue): number {
  return ((Atomics.load(words, Control.Tail) - words[Control.Head]) | 0) + words[Control.Requeued];
}

/** Counts the messages that wait or are being handled. */
export function countPending(queue: Queue): number {
  return queue.locks.hold(Control.ReceiveLock, countPendingLocked, undefined);
}

function countPendingLocked({ words }: Queue): number {
  return (Atomics.load(words, Control.Tail) - words[Control.Finished]) | 0;
}
