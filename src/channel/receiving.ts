/** The ways to receive: a private copy, or a call of the user's function while the message stays in the channel. */
import { isThenable, type Signal } from '../arguments.js';
import { ZsmallocError } from '../errors.js';
import { type Attempt, Generation, type Loan, type Tenancy, WAIT } from '../kit/index.js';
import { breathe } from '../platform/clock.js';
import type { Message } from './options.js';
import { Delivery, type Queue } from './queue.js';
import { acknowledge, advance, copyOf, Got, looksEmpty, refuse } from './receive.js';
import { patrol } from './repair.js';
import { waitAsync, waitSync } from './waiting.js';
import { Tag, Top } from './words.js';

function next(tenancy: Tenancy<Queue>, delivery: Delivery, isStale: boolean): Got {
  if (isStale) tenancy.call(patrol, undefined);
  if (delivery.berth !== 0 || !looksEmpty(tenancy.state)) return tenancy.call(advance, delivery);
  tenancy.demandOpen();
  return Got.Nothing;
}

/** `undefined` means closed and empty. */
function attemptReceive(tenancy: Tenancy<Queue>, isStale: boolean): Message | undefined | typeof WAIT {
  const { brief } = tenancy.state;
  try {
    let got = next(tenancy, brief, isStale);
    // The message that somebody holds may be a dead thread's.
    if (got === Got.Closed) got = next(tenancy, brief, true);
    if (got !== Got.Message) return got === Got.Nothing ? WAIT : undefined;
    const message = tenancy.call(copyOf, brief);
    tenancy.call(acknowledge, brief);
    return message;
  } catch (error) {
    giveBack(tenancy, brief);
    throw error;
  } finally {
    brief.berth = 0;
  }
}

/** If even this fails, the berth names a delivery that is over, and the thread's next patrol puts the message back. */
function giveBack(tenancy: Tenancy<Queue>, delivery: Delivery): void {
  try {
    tenancy.settle(refuse, delivery);
  } catch {
    // The caller has an error of its own to report.
  }
}

export function tryReceive(tenancy: Tenancy<Queue>): Message | undefined {
  let message = attemptReceive(tenancy, false);
  if (message === WAIT && mayHideMessage(tenancy.state)) message = attemptReceive(tenancy, true);
  return message === WAIT ? undefined : message;
}

/** Whether a dead thread could have a message, by its berth or by a take that it left half done. */
function mayHideMessage({ words }: Queue): boolean {
  return words[Top.Held] !== 0 || words[Top.ReceiveLock] !== 0;
}

export function receiveSync(tenancy: Tenancy<Queue>, timeoutMs: number): Message | undefined {
  const message = attemptReceive(tenancy, false);
  if (message !== WAIT) return message;
  return blockForMessage(tenancy.state, (isStale) => attemptReceive(tenancy, isStale), timeoutMs);
}

/** It also serves this thread's pending sends, which cannot run by themselves meanwhile, and may have that message. */
function blockForMessage<T>({ arrivalBell, sends }: Queue, attempt: Attempt<T>, timeoutMs: number): T {
  return waitSync(arrivalBell, (isStale) => (sends.serve(isStale), attempt(isStale)), timeoutMs, 'a message');
}

export function receiveAsync(
  tenancy: Tenancy<Queue>,
  signal: Signal | undefined,
): Message | undefined | Promise<Message | undefined> {
  const { arrivalBell, receives } = tenancy.state;
  const message = receives.isEmpty ? attemptReceive(tenancy, false) : WAIT;
  return message !== WAIT
    ? message
    : waitAsync(tenancy, arrivalBell, receives, (isStale) => attemptReceive(tenancy, isStale), signal);
}

/** One call of `consume` or `consumeSync`. */
class Consumer {
  readonly #tenancy: Tenancy<Queue>;
  readonly delivery: Delivery = new Delivery();
  #loan: Loan | undefined;
  /** Finishes the last message. Returns whether there is another, or `WAIT`. */
  readonly attempt: Attempt<boolean> = (isStale) => {
    const got = next(this.#tenancy, this.delivery, isStale);
    return got === Got.Message ? true : got === Got.Over ? false : WAIT;
  };

  constructor(tenancy: Tenancy<Queue>) {
    this.#tenancy = tenancy;
    tenancy.state.deliveries.add(this.delivery);
  }

  /** The message, good until `handled`. */
  open(): Message {
    const { object, tag } = this.delivery;
    this.#tenancy.demandOpen();
    if ((tag & Tag.IsText) === 0) this.#loan = this.#tenancy.state.objects.lend(object, tag & Generation.Mask);
    return this.#loan?.view ?? this.#tenancy.call(copyOf, this.delivery);
  }

  handled(): void {
    if (this.#loan !== undefined) this.#tenancy.state.objects.takeBack(this.#loan);
    this.#loan = undefined;
  }

  /** Finishes the last message, and takes no other. */
  acknowledge(): void {
    this.#tenancy.settle(acknowledge, this.delivery);
  }

  /** A message that is still held is delivered again. */
  end(): void {
    this.#tenancy.state.deliveries.delete(this.delivery);
    this.handled();
    if (this.delivery.berth !== 0) giveBack(this.#tenancy, this.delivery);
  }
}

export function consumeSync(tenancy: Tenancy<Queue>, fn: (message: Message, attempt: number) => unknown): void {
  const consumer = new Consumer(tenancy);
  try {
    for (;;) {
      let isMore = consumer.attempt(false);
      if (isMore === WAIT) isMore = blockForMessage(tenancy.state, consumer.attempt, Infinity);
      if (!isMore) return;
      if (isThenable(fn(consumer.open(), consumer.delivery.attempt))) {
        throw new ZsmallocError(
          'ERR_ZS_INVALID_ARGUMENT',
          'The function of consumeSync returned a promise, which it cannot wait for. Use consume. The message stays.',
        );
      }
      consumer.handled();
      if (!tenancy.isOpen) consumer.acknowledge();
    }
  } finally {
    consumer.end();
  }
}

export async function consumeAsync(
  tenancy: Tenancy<Queue>,
  fn: (message: Message, attempt: number) => unknown,
  signal: Signal | undefined,
): Promise<void> {
  const { arrivalBell, consumes } = tenancy.state;
  const consumer = new Consumer(tenancy);
  try {
    for (;;) {
      let isMore = consumer.attempt(false);
      if (isMore === WAIT) isMore = await waitAsync(tenancy, arrivalBell, consumes, consumer.attempt, signal);
      if (!isMore) return;
      await fn(consumer.open(), consumer.delivery.attempt);
      consumer.handled();
      const breath = breathe();
      if (breath !== undefined || signal?.aborted || !tenancy.isOpen) consumer.acknowledge();
      if (breath !== undefined) await breath;
      if (signal?.aborted) throw signal.reason;
    }
  } finally {
    consumer.end();
  }
}
