/**
 * The public ways to receive, which repeat the steps in `dequeue.ts` until there is a message. `receive` returns a
 * private copy, and `consume` calls the user's function while the message stays in the channel.
 */
import { isThenable, type Signal } from '../arguments.js';
import { ZsmallocError } from '../errors.js';
import { type Attempt, Generation, type Loan, type ThreadContext, WAIT } from '../extension/index.js';
import { yieldToEventLoop } from '../platform/clock.js';
import type { Message } from './options.js';
import { Delivery, type Queue } from './queue.js';
import { acknowledge, advance, copyOf, Taken, looksEmpty, paddingOf, reject } from './dequeue.js';
import { scanForDead } from './repair.js';
import { waitAsync, waitSync } from './waiting.js';
import { Tag, Control } from './words.js';

function takeNext(context: ThreadContext<Queue>, delivery: Delivery, timedOut: boolean): Taken {
  if (timedOut) context.call(scanForDead, undefined);
  if (delivery.slot !== 0 || !looksEmpty(context.state)) return context.call(advance, delivery);
  context.assertOpen();
  return Taken.Empty;
}

/** Takes, copies and acknowledges one message. `undefined` means that the channel is closed and empty. */
function attemptReceive(context: ThreadContext<Queue>, timedOut: boolean): Message | undefined | typeof WAIT {
  const { receiveDelivery } = context.state;
  try {
    let taken = takeNext(context, receiveDelivery, timedOut);
    // The thread that holds the last messages may be dead, so scan for that before reporting the end.
    if (taken === Taken.Closed) taken = takeNext(context, receiveDelivery, true);
    if (taken !== Taken.Message) return taken === Taken.Empty ? WAIT : undefined;
    const message = context.call(copyOf, receiveDelivery);
    context.call(acknowledge, receiveDelivery);
    return message;
  } catch (error) {
    tryReject(context, receiveDelivery);
    throw error;
  } finally {
    receiveDelivery.slot = 0;
  }
}

/**
 * Requeues a message after an error. If that fails too, its slot belongs to no delivery, and this thread's next scan
 * for dead threads requeues it.
 */
function tryReject(context: ThreadContext<Queue>, delivery: Delivery): void {
  try {
    context.cleanUp(reject, delivery);
  } catch {
    // The caller has an error of its own to report.
  }
}

export function tryReceive(context: ThreadContext<Queue>): Message | undefined {
  let message = attemptReceive(context, false);
  if (message === WAIT && mayBeHeldByDead(context.state)) message = attemptReceive(context, true);
  return message === WAIT ? undefined : message;
}

/** Whether a dead thread could hold a message, in an in-flight slot or in a take that it left half done. */
function mayBeHeldByDead({ words }: Queue): boolean {
  return words[Control.InFlight] !== 0 || words[Control.ReceiveLock] !== 0;
}

export function receiveSync(context: ThreadContext<Queue>, timeoutMs: number): Message | undefined {
  const message = attemptReceive(context, false);
  if (message !== WAIT) return message;
  return blockForMessage(context.state, (timedOut) => attemptReceive(context, timedOut), timeoutMs);
}

/**
 * Blocks until `attempt` succeeds. It also retries this thread's pending sends, which cannot run by themselves
 * meanwhile, and may carry the very message that it waits for.
 */
function blockForMessage<T>({ notEmpty, sends }: Queue, attempt: Attempt<T>, timeoutMs: number): T {
  return waitSync(notEmpty, (timedOut) => (sends.serve(timedOut), attempt(timedOut)), timeoutMs, 'a message');
}

export function receiveAsync(
  context: ThreadContext<Queue>,
  signal: Signal | undefined,
): Message | undefined | Promise<Message | undefined> {
  const { notEmpty, receives } = context.state;
  const message = receives.isEmpty ? attemptReceive(context, false) : WAIT;
  return message !== WAIT
    ? message
    : waitAsync(context, notEmpty, receives, (timedOut) => attemptReceive(context, timedOut), signal);
}

/** One call of `consume` or `consumeSync`. */
class Consumer {
  readonly #context: ThreadContext<Queue>;
  readonly delivery: Delivery = new Delivery();
  #loan: Loan | undefined;
  /** Acknowledges the last message and takes the next. Returns whether there was one, or `WAIT`. */
  readonly attempt: Attempt<boolean> = (timedOut) => {
    const taken = takeNext(this.#context, this.delivery, timedOut);
    return taken === Taken.Message ? true : taken === Taken.Drained ? false : WAIT;
  };

  constructor(context: ThreadContext<Queue>) {
    this.#context = context;
    context.state.deliveries.add(this.delivery);
  }

  /** Returns the message for the user's function. Bytes are lent until `handled` is called. */
  open(): Message {
    const { object, tag } = this.delivery;
    this.#context.assertOpen();
    if ((tag & Tag.IsText) === 0) this.#loan = this.#context.state.objects.lend(object, tag & Generation.Mask);
    if (this.#loan === undefined) return this.#context.call(copyOf, this.delivery);
    const { view } = this.#loan;
    return paddingOf(tag) === 0 ? view : view.subarray(0, view.length - paddingOf(tag));
  }

  handled(): void {
    if (this.#loan !== undefined) this.#context.state.objects.takeBack(this.#loan);
    this.#loan = undefined;
  }

  /** Acknowledges the last message, and takes no other. */
  acknowledge(): void {
    this.#context.cleanUp(acknowledge, this.delivery);
  }

  /** Ends the call. A message that it still holds is requeued. */
  end(): void {
    this.#context.state.deliveries.delete(this.delivery);
    this.handled();
    if (this.delivery.slot !== 0) tryReject(this.#context, this.delivery);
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
