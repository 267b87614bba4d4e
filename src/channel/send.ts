/**
 * The public ways to send: `trySend`, `sendSync` and `send`. Each encodes the message and offers it to `enqueue`. If
 * the channel is full, the last two wait and offer it again.
 */
import { type Bytes, type Signal, toBytes } from '../arguments.js';
import { show, ZsmallocError } from '../errors.js';
import { type Attempt, type ThreadContext, WAIT } from '../extension/index.js';
import { sharedText } from '../platform/text.js';
import type { Queue } from './queue.js';
import { close, type OutgoingMessage, enqueue, Sent } from './enqueue.js';
import { leaveTurn, TurnClaim } from './fairness.js';
import { waitAsync, waitSync } from './waiting.js';
import { Tag } from './words.js';

/** Checks a message, and encodes a string into the thread's scratch memory. */
function toOutgoing({ poolSettings }: Queue, message: Bytes | string): OutgoingMessage {
  const isText = typeof message === 'string';
  const limit = poolSettings.maxObjectSize;
  if (isText && message.length > limit) throw tooLarge(poolSettings.name, message.length, limit);
  const bytes = isText
    ? sharedText().encode(message)
    : toBytes("A message that is not a string (for objects, give the channel encoding: 'json')", message);
  if (bytes.length > limit) throw tooLarge(poolSettings.name, bytes.length, limit);
  return { bytes, kind: isText ? Tag.IsText : 0, draft: 0, padding: 0, isStalled: false };
}

function tooLarge(name: string, size: number, limit: number): ZsmallocError {
  return new ZsmallocError(
    'ERR_ZS_TOO_LARGE',
    `A message of ${size} bytes can never fit in channel ${show(name)}, whose limit is ${limit}: its capacity, and at most 64 MiB. Split it.`,
  );
}

/** Tries once to send. Returns `false` if there is no room, and throws if the channel is closed. */
function offer(context: ThreadContext<Queue>, outgoing: OutgoingMessage): boolean {
  const sent = context.call(enqueue, outgoing, Sent.Yes);
  if (sent !== Sent.Closed) return sent === Sent.Yes;
  throw new ZsmallocError('ERR_ZS_CLOSED', `Channel ${show(context.pool.name)} is closed, and takes no more messages.`);
}

/** A send that has found no room. It is retried, and meanwhile claims the turn that `fairness.ts` describes. */
class WaitingSend {
  readonly #context: ThreadContext<Queue>;
  readonly #outgoing: OutgoingMessage;
  /** The claim starts at the first attempt, so time spent behind this thread's other sends does not count. */
  #claim: TurnClaim | undefined;

  constructor(context: ThreadContext<Queue>, outgoing: OutgoingMessage) {
    this.#context = context;
    this.#outgoing = outgoing;
  }

  readonly attempt: Attempt<void> = (timedOut) => {
    this.#outgoing.isStalled = timedOut;
    try {
      if (!offer(this.#context, this.#outgoing)) {
        (this.#claim ??= new TurnClaim()).renew(this.#context.state, timedOut);
        return WAIT;
      }
    } catch (error) {
      this.giveUpTurn();
      throw error;
    }
    return this.giveUpTurn();
  };

  /** Gives up the turn, if this send has it. */
  readonly giveUpTurn = (): void => {
    try {
      if (this.#claim?.isOverdue) this.#context.cleanUp(leaveTurn, undefined);
    } catch {
      // Drop this error, since the caller must learn whether its message was sent. The turn lapses by itself.
    }
  };
}

/** Sends if there is room now. It never overtakes this thread's pending sends. */
export function trySend(context: ThreadContext<Queue>, message: Bytes | string): boolean {
  const outgoing = toOutgoing(context.state, message);
  if (context.state.sends.retryUntilBlocked(false)) return offer(context, outgoing);
  context.assertOpen();
  return false;
}

export function sendSync(context: ThreadContext<Queue>, message: Bytes | string, timeoutMs: number): void {
  const { sends, receives, notFull } = context.state;
  const outgoing = toOutgoing(context.state, message);
  if (sends.isEmpty && offer(context, outgoing)) return;
  context.assertOpen();
  // A string was encoded into scratch memory, which the receives that are served below may overwrite.
  if (!receives.isEmpty) outgoing.bytes = new Uint8Array(outgoing.bytes);
  const waiting = new WaitingSend(context, outgoing);
  const attempt: Attempt<void> = (timedOut) => {
    // This thread's pending calls cannot run by themselves while it blocks.
    receives.retryUntilBlocked(timedOut);
    return sends.retryUntilBlocked(timedOut) ? waiting.attempt(timedOut) : WAIT;
  };
  try {
    waitSync(notFull, attempt, timeoutMs, 'room in the channel');
  } catch (error) {
    waiting.giveUpTurn();
    throw error;
  }
}

/** Returns `undefined` if the message was sent at once, and otherwise a promise. */
export function sendAsync(
  context: ThreadContext<Queue>,
  message: Bytes | string,
  signal: Signal | undefined,
): void | Promise<void> {
  const { sends, notFull } = context.state;
  const outgoing = toOutgoing(context.state, message);
  if (sends.isEmpty && offer(context, outgoing)) return undefined;
  context.assertOpen();
  const { attempt, giveUpTurn } = new WaitingSend(context, outgoing);
  const waiting = waitAsync(context, notFull, sends, attempt, signal, giveUpTurn);
  // The caller may change its bytes as soon as this returns, so a send that waits needs a copy.
  if (waiting !== undefined) outgoing.bytes = new Uint8Array(outgoing.bytes);
  return waiting;
}

/** Closes the channel behind this thread's pending sends. Returns `undefined` if there are none. */
export function closeAfterSends(context: ThreadContext<Queue>): void | Promise<void> {
  const { sends } = context.state;
  const attempt = (): void => context.call(close, undefined);
  context.assertOpen();
  return sends.isEmpty ? attempt() : sends.join(context, attempt, undefined);
}
