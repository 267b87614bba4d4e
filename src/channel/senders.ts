/** The three ways to send. */
import { type Bytes, type Signal, toBytes } from '../arguments.js';
import { show, ZsmallocError } from '../errors.js';
import { type Attempt, type ThreadContext, WAIT } from '../extension/index.js';
import { sharedText } from '../platform/text.js';
import type { Queue } from './queue.js';
import { type OutgoingMessage, send, Sent } from './enqueue.js';
import { leaveTurn, TurnClaim } from './turn.js';
import { waitAsync, waitSync } from './waiting.js';
import { Tag } from './words.js';

function toOutgoing({ pool }: Queue, message: Bytes | string): OutgoingMessage {
  const isText = typeof message === 'string';
  const limit = pool.maxObjectSize;
  if (isText && message.length > limit) throw tooLarge(pool.name, message.length, limit);
  const bytes = isText
    ? sharedText().encode(message)
    : toBytes('A message that is not a string (see JSON.stringify)', message);
  if (bytes.length > limit) throw tooLarge(pool.name, bytes.length, limit);
  return { bytes, kind: isText ? Tag.IsText : 0, draft: 0, isStale: false };
}

function tooLarge(name: string, size: number, limit: number): ZsmallocError {
  return new ZsmallocError(
    'ERR_ZS_TOO_LARGE',
    `A message of ${size} bytes can never fit in channel ${show(name)}, whose limit is ${limit}: its capacity, and at most 64 MiB. Split it.`,
  );
}

function offer(context: ThreadContext<Queue>, outgoing: OutgoingMessage): boolean {
  const sent = context.call(send, outgoing, Sent.Yes);
  if (sent !== Sent.Closed) return sent === Sent.Yes;
  throw new ZsmallocError('ERR_ZS_CLOSED', `Channel ${show(context.pool.name)} is closed, and takes no more messages.`);
}

/** A send that has to wait. */
class WaitingSend {
  readonly #context: ThreadContext<Queue>;
  readonly #outgoing: OutgoingMessage;
  /** It starts at the first attempt, and not while the send stands in its thread's line. */
  #claim: TurnClaim | undefined;

  constructor(context: ThreadContext<Queue>, outgoing: OutgoingMessage) {
    this.#context = context;
    this.#outgoing = outgoing;
  }

  readonly attempt: Attempt<void> = (isStale) => {
    this.#outgoing.isStale = isStale;
    try {
      if (!offer(this.#context, this.#outgoing)) {
        (this.#claim ??= new TurnClaim()).renew(this.#context.state, isStale);
        return WAIT;
      }
    } catch (error) {
      this.end();
      throw error;
    }
    return this.end();
  };

  /** Gives up the turn, if it has that. */
  readonly end = (): void => {
    try {
      if (this.#claim?.isOverdue) this.#context.cleanUp(leaveTurn, undefined);
    } catch {
      // The turn lapses by itself, and the caller must learn whether its message was sent.
    }
  };
}

/** It does not pass this thread's pending sends. */
export function trySend(context: ThreadContext<Queue>, message: Bytes | string): boolean {
  const outgoing = toOutgoing(context.state, message);
  if (context.state.sends.serve(false)) return offer(context, outgoing);
  context.assertOpen();
  return false;
}

export function sendSync(context: ThreadContext<Queue>, message: Bytes | string, timeoutMs: number): void {
  const { sends, receives, notFull } = context.state;
  const outgoing = toOutgoing(context.state, message);
  if (sends.isEmpty && offer(context, outgoing)) return;
  context.assertOpen();
  // A receive may overwrite the memory in which a string was encoded.
  if (!receives.isEmpty) outgoing.bytes = new Uint8Array(outgoing.bytes);
  const waiting = new WaitingSend(context, outgoing);
  const attempt: Attempt<void> = (isStale) => {
    // This thread's pending calls cannot run by themselves while it blocks.
    receives.serve(isStale);
    return sends.serve(isStale) ? waiting.attempt(isStale) : WAIT;
  };
  try {
    waitSync(notFull, attempt, timeoutMs, 'room in the channel');
  } catch (error) {
    waiting.end();
    throw error;
  }
}

export function sendAsync(
  context: ThreadContext<Queue>,
  message: Bytes | string,
  signal: Signal | undefined,
): void | Promise<void> {
  const { sends, notFull } = context.state;
  const outgoing = toOutgoing(context.state, message);
  if (sends.isEmpty && offer(context, outgoing)) return undefined;
  context.assertOpen();
  const { attempt, end } = new WaitingSend(context, outgoing);
  const waiting = waitAsync(context, notFull, sends, attempt, signal, end);
  // The caller may change its bytes as soon as this returns.
  if (waiting !== undefined) outgoing.bytes = new Uint8Array(outgoing.bytes);
  return waiting;
}
