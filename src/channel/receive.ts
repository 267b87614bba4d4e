/** The public ways to receive a private copy, which repeat the steps in `dequeue.ts` until there is a message. */
import type { Signal } from '../arguments.js';
import { type ThreadContext, WAIT } from '../extension/index.js';
import { acknowledge, Taken, takeNext, tryReject } from './dequeue.js';
import { copyMessage, decodeMessage, type MessageEncoding } from './messages.js';
import type { Queue } from './queue.js';
import { blockForMessage, waitAsync } from './waiting.js';
import { Control } from './words.js';

/**
 * Takes, decodes and acknowledges one message. It returns `WAIT` if there is none yet, and `undefined` if the channel
 * is closed and empty. A message that cannot be decoded stays at the front.
 */
function attemptReceive(context: ThreadContext<Queue>, encoding: MessageEncoding, timedOut: boolean): unknown {
  const { receiveDelivery } = context.state;
  // A codec's `decode` has called the channel, in the middle of this very function.
  if (receiveDelivery.slot !== 0) return WAIT;
  try {
    let taken = takeNext(context, receiveDelivery, timedOut);
    // The thread that holds the last messages may be dead, so scan for that before reporting the end.
    if (taken === Taken.Closed) taken = takeNext(context, receiveDelivery, true);
    if (taken !== Taken.Message) return taken === Taken.Empty ? WAIT : undefined;
    const message = decodeMessage(encoding, copyMessage(context, encoding, receiveDelivery));
    context.call(acknowledge, receiveDelivery);
    return message;
  } catch (error) {
    tryReject(context, receiveDelivery);
    throw error;
  } finally {
    receiveDelivery.slot = 0;
  }
}

export function tryReceive(context: ThreadContext<Queue>, encoding: MessageEncoding): unknown {
  let message = attemptReceive(context, encoding, false);
  if (message === WAIT && mayBeHeldByDead(context.state)) message = attemptReceive(context, encoding, true);
  return message === WAIT ? undefined : message;
}

/** Whether a dead thread could hold a message, in an in-flight slot or in a take that it left half done. */
function mayBeHeldByDead({ words }: Queue): boolean {
  return words[Control.InFlightCount] !== 0 || words[Control.ReceiveLock] !== 0;
}

export function receiveSync(context: ThreadContext<Queue>, encoding: MessageEncoding, timeoutMs: number): unknown {
  const message = attemptReceive(context, encoding, false);
  if (message !== WAIT) return message;
  return blockForMessage(context.state, (timedOut) => attemptReceive(context, encoding, timedOut), timeoutMs);
}

/** Returns the message if there is one at once, and otherwise a promise. */
export function receiveAsync(
  context: ThreadContext<Queue>,
  encoding: MessageEncoding,
  signal: Signal | undefined,
): unknown {
  const { notEmpty, receives } = context.state;
  const message = receives.isEmpty ? attemptReceive(context, encoding, false) : WAIT;
  return message !== WAIT
    ? message
    : waitAsync(context, notEmpty, receives, (timedOut) => attemptReceive(context, encoding, timedOut), signal);
}
