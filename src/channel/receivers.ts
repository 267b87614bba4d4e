/** The ways to receive: a private copy, or a call of the user's function while the message stays in the channel. */
import { isThenable, type Signal } from '../arguments.js';
import { ZsmallocError } from '../errors.js';
import { type Attempt, Generation, type Loan, type ThreadContext, WAIT } from '../extension/index.js';
import { yieldToEventLoop } from '../platform/clock.js';
import type { Message } from './options.js';
import { Delivery, type Queue } from './queue.js';
import { acknowledge, advance, copyOf, Got, looksEmpty, refuse } from './dequeue.js';
import { scanForDead } from './repair.js';
import { waitAsync, waitSync } from './waiting.js';
import { Tag, Top } from './words.js';

function next(context: ThreadContext<Queue>, delivery: Delivery, isStale: boolean): Got {
  if (isStale) context.call(scanForDead, undefined);
  if (delivery.inFlightSlot !== 0 || !looksEmpty(context.state)) return context.call(advance, delivery);
  context.assertOpen();
  return Got.Nothing;
}

/** `undefined` means closed and empty. */
function attemptReceive(context: ThreadContext<Queue>, isStale: boolean): Message | undefined | typeof WAIT {
  const { brief } = context.state;
  try {
    let got = next(context, brief, isStale);
    // The message that somebody holds may be a dead thread's.
    if (got === Got.Closed) got = next(context, brief, true);
    if (got !== Got.Message) return got === Got.Nothing ? WAIT : undefined;
    const message = context.call(copyOf, brief);
    context.call(acknowledge, brief);
    return message;
  } catch (error) {
    giveBack(context, brief);
    throw error;
  } finally {
    brief.inFlightSlot = 0;
  }
}

/** If even this fails, the in-flight slot names a delivery that is over, and the thread's next scan for dead threads puts the message back. */
function giveBack(context: ThreadContext<Queue>, delivery: Delivery): void {
  try {
    context.cleanUp(refuse, delivery);
  } catch {
    // The caller has an error of its own to report.
  }
}

export function tryReceive(context: ThreadContext<Queue>): Message | undefined {
  let message = attemptReceive(context, false);
  if (message === WAIT && mayHideMessage(context.state)) message = attemptReceive(context, true);
  return message === WAIT ? undefined : message;
}

/** Whether a dead thread could have a message, by its in-flight slot or by a take that it left half done. */
function mayHideMessage({ words }: Queue): boolean {
  return words[Top.Held] !== 0 || words[Top.ReceiveLock] !== 0;
}

export function receiveSync(context: ThreadContext<Queue>, timeoutMs: number): Message | undefined {
  const message = attemptReceive(context, false);
  if (message !== WAIT) return message;
  return blockForMessage(context.state, (isStale) => attemptReceive(context, isStale), timeoutMs);
}

/** It also serves this thread's pending sends, which cannot run by themselves meanwhile, and may have that message. */
function blockForMessage<T>({ notEmpty, sends }: Queue, attempt: Attempt<T>, timeoutMs: number): T {
  return waitSync(notEmpty, (isStale) => (sends.serve(isStale), attempt(isStale)), timeoutMs, 'a message');
}

export function receiveAsync(
  context: ThreadContext<Queue>,
  signal: Signal | undefined,
): Message | undefined | Promise<Message | undefined> {
  const { notEmpty, receives } = context.state;
  const message = receives.isEmpty ? attemptReceive(context, false) : WAIT;
  return message !== WAIT
    ? message
    : waitAsync(context, notEmpty, receives, (isStale) => attemptReceive(context, isStale), signal);
}

/** One call of `consume` or `consumeSync`. */
class Consumer {
  readonly #context: ThreadContext<Queue>;
  readonly delivery: Delivery = new Delivery();
  #loan: Loan | undefined;
  /** Finishes the last message. Returns whether there is another, or `WAIT`. */
  readonly attempt: Attempt<boolean> = (isStale) => {
    const got = next(this.#context, this.delivery, isStale);
    return got === Got.Message ? true : got === Got.Over ? false : WAIT;
  };

  constructor(context: ThreadContext<Queue>) {
    this.#context = context;
    context.state.deliveries.add(this.delivery);
  }

  /** The message, good until `handled`. */
  open(): Message {
    const { object, tag } = this.delivery;
    this.#context.assertOpen();
    if ((tag & Tag.IsText) === 0) this.#loan = this.#context.state.objects.lend(object, tag & Generation.Mask);
    return this.#loan?.view ?? this.#context.call(copyOf, this.delivery);
  }

  handled(): void {
    if (this.#loan !== undefined) this.#context.state.objects.takeBack(this.#loan);
    this.#loan = undefined;
  }

  /** Finishes the last message, and takes no other. */
  acknowledge(): void {
    this.#context.cleanUp(acknowledge, this.delivery);
  }

  /** A message that is still held is delivered again. */
  end(): void {
    this.#context.state.deliveries.delete(this.delivery);
    this.handled();
    if (this.delivery.inFlightSlot !== 0) giveBack(this.#context, this.delivery);
  }
}

export function consumeSync(context: ThreadContext<Queue>, fn: (message: Message, attempt: number) => unknown): void {
  const consumer = new Consumer(context);
  try {
    for (;;) {
      let isMore = consumer.attempt(false);
      if (isMore === WAIT) isMore = blockForMessage(context.state, consumer.attempt, Infinity);
      if (!isMore) return;
      if (isThenable(fn(consumer.open(), consumer.delivery.attempt))) {
        throw new ZsmallocError(
          'ERR_ZS_INVALID_ARGUMENT',
          'The function of consumeSync returned a promise, which it cannot wait for. Use consume. The message stays.',
        );
      }
      consumer.handled();
      if (!context.isOpen) consumer.acknowledge();
    }
  } finally {
    consumer.end();
  }
}

export async function consumeAsync(
  context: ThreadContext<Queue>,
  fn: (message: Message, attempt: number) => unknown,
  signal: Signal | undefined,
): Promise<void> {
  const { notEmpty, consumes } = context.state;
  const consumer = new Consumer(context);
  try {
    for (;;) {
      let isMore = consumer.attempt(false);
      if (isMore === WAIT) isMore = await waitAsync(context, notEmpty, consumes, consumer.attempt, signal);
      if (!isMore) return;
      await fn(consumer.open(), consumer.delivery.attempt);
      consumer.handled();
      const yielding = yieldToEventLoop();
      if (yielding !== undefined || signal?.aborted || !context.isOpen) consumer.acknowledge();
      if (yielding !== undefined) await yielding;
      if (signal?.aborted) throw signal.reason;
    }
  } finally {
    consumer.end();
  }
}
