/** Receives one message: takes it into an in-flight slot, reads it with no lock held, and then finishes it. */
import { corrupt } from '../errors.js';
import { Generation } from '../extension/index.js';
import { sharedText } from '../platform/text.js';
import { finish, putBack, take } from './in-flight.js';
import type { Message } from './options.js';
import type { Delivery, Queue } from './queue.js';
import { isScanDue, scanForDead } from './repair.js';
import { Tag, Top } from './words.js';

export const enum Got {
  Message,
  /** No message waits. */
  Nothing,
  /** And the channel is closed. */
  Closed,
  /** And no message is being handled. */
  Over,
}

/** Whether a take would surely find nothing on an open channel. It takes no lock, so that polling disturbs nobody. */
export function looksEmpty({ words }: Queue): boolean {
  return (
    words[Top.SeenTail] === words[Top.Head] &&
    Atomics.load(words, Top.Tail) === words[Top.Head] &&
    Atomics.load(words, Top.Returned) === 0 &&
    Atomics.load(words, Top.Closed) === 0
  );
}

/** Finishes the message that `delivery` has, if any, and gives it the next. */
export function advance(queue: Queue, delivery: Delivery): Got {
  const { words } = queue;
  const isFinishing = delivery.inFlightSlot !== 0;
  if (words[Top.Held] > Number(isFinishing) && isScanDue(queue)) scanForDead(queue);
  const got = queue.locks.hold(Top.ReceiveLock, finishAndTake, delivery);
  if (isFinishing) announceSpace(queue);
  if (got === Got.Message) queue.notEmpty.served++;
  return got;
}

function finishAndTake(queue: Queue, delivery: Delivery): Got {
  const spare = delivery.inFlightSlot !== 0 ? finish(queue, delivery) : 0;
  // Only the take counts as this call's work.
  queue.call.committed = false;
  if (take(queue, delivery, spare)) return Got.Message;
  if (!queue.isClosed) return Got.Nothing;
  // A message may have been sent just before the closing.
  if (take(queue, delivery, spare)) return Got.Message;
  const { words } = queue;
  return words[Top.Head] !== Atomics.load(words, Top.Tail) ? Got.Nothing : words[Top.Held] > 0 ? Got.Closed : Got.Over;
}

/** Finishes the message that `delivery` has, if any. */
export function acknowledge(queue: Queue, delivery: Delivery): void {
  if (delivery.inFlightSlot === 0) return;
  queue.locks.hold(Top.ReceiveLock, finish, delivery);
  announceSpace(queue);
}

function announceSpace(queue: Queue): void {
  const { words, notFull } = queue;
  // First, so that a sender that listens after the next line finds the memory.
  queue.space.trimCache();
  if (notFull.hasWaiters) {
    queue.space.flushCache();
    notFull.notify();
  }
  // Consumers of a closed channel wait for the last message to be handled.
  if (words[Top.Closed] !== 0 && words[Top.Held] === 0) queue.notEmpty.notify();
}

/** Has the message of `delivery` delivered again. */
export function refuse(queue: Queue, delivery: Delivery): void {
  if (delivery.inFlightSlot === 0) return;
  queue.locks.hold(Top.ReceiveLock, putBackOwn, delivery);
  queue.notEmpty.notify();
}

function putBackOwn(queue: Queue, delivery: Delivery): void {
  putBack(queue, delivery.inFlightSlot, delivery !== queue.brief);
  delivery.inFlightSlot = 0;
}

/** The message of `delivery`, in private memory. */
export function copyOf({ objects, pool }: Queue, { object, tag }: Delivery): Message {
  const size = objects.sizeOf(object);
  const text = tag & Tag.IsText ? sharedText() : undefined;
  const bytes = text?.scratchFor(size) ?? new Uint8Array(size);
  const held = objects.pin(object, tag & Generation.Mask);
  if (held === 0) throw corrupt(pool.name, `a message is in object ${object}, which was freed through the pool`);
  objects.copyOut(objects.locationOf(object), 0, size, bytes, 0);
  objects.unpin(object, held);
  return text?.decode(bytes, size) ?? bytes;
}

export function countWaiting(queue: Queue): number {
  scanForDead(queue);
  return queue.locks.hold(Top.ReceiveLock, waiting, undefined);
}

function waiting({ words }: Queue): number {
  return ((Atomics.load(words, Top.Tail) - words[Top.Head]) | 0) + words[Top.Returned];
}
