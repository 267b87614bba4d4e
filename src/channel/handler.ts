/** Takes one message after another, and decides for each whether to call `fn`, to try again or to give it up. */
import {
  type Attempt,
  Generation,
  type Loan,
  type ObjectNumber,
  type ThreadContext,
  WAIT,
} from '../extension/index.js';
import { acknowledge, copyBytes, paddingOf, reject, Taken, takeNext, tryReject } from './dequeue.js';
import { asyncDeliveries, countTimeout, releasePause } from './isolation.js';
import { copyMessage, decodeMessage, isLent, type MessageEncoding } from './messages.js';
import type { AttemptLimit } from './options.js';
import { Delivery, type Queue } from './queue.js';
import { Control } from './words.js';

/** What a call of `consume` or `consumeSync` does with its messages. */
export interface Work {
  readonly context: ThreadContext<Queue>;
  readonly encoding: MessageEncoding;
  readonly fn: (message: never, attempt: number) => unknown;
  readonly limit: AttemptLimit | undefined;
}

/** Whose code runs, and so whose error reaches `Handler.fail`. */
const enum Stage {
  Library,
  Fn,
  OnGiveUp,
}

/**
 * Holds one message at a time. Its loop calls `take`, then `run`, then `fail` if that throws or rejects, then `release`.
 * The message leaves the channel at the next `take` or at `acknowledge`. So it stays if the thread dies before that.
 */
export class Handler {
  readonly #work: Work;
  readonly #context: ThreadContext<Queue>;
  readonly #delivery: Delivery;
  #loan: Loan | undefined;
  #stage: Stage = Stage.Library;

  /** Acknowledges the last message and takes the next. Returns whether there was one, or `WAIT`. */
  readonly take: Attempt<boolean> = (timedOut) => {
    if (timedOut) countTimeout();
    const taken = takeNext(this.#context, this.#delivery, timedOut);
    return taken === Taken.Message ? true : taken === Taken.Drained ? false : WAIT;
  };

  constructor(work: Work, isAsync: boolean) {
    this.#work = work;
    this.#context = work.context;
    this.#delivery = new Delivery(isAsync);
    work.context.state.deliveries.add(this.#delivery);
    if (isAsync) asyncDeliveries.add(this.#delivery);
  }

  /** Calls `fn`, or `onGiveUp` if the message has had its attempts or cannot be decoded. Returns what that returns. */
  run(): unknown {
    const { fn, limit, encoding } = this.#work;
    const { attempt } = this.#delivery;
    this.#delivery.isAttemptSpent = false;
    if (limit !== undefined && attempt > limit.maxAttempts) return this.#giveUp(limit, this.#lastError());
    let message: unknown = this.#lend();
    if (message === undefined) {
      const copy = copyMessage(this.#context, encoding, this.#delivery);
      try {
        message = decodeMessage(encoding, copy);
      } catch (error) {
        if (limit === undefined) throw error;
        return this.#callOnGiveUp(limit, this.#context.call(copyBytes, this.#delivery), error);
      }
    }
    this.#stage = Stage.Fn;
    this.#delivery.isAttemptSpent = true;
    return fn(message as never, attempt);
  }

  /**
   * Requeues or gives up the message after an error of `fn`'s. Any other error is thrown again, and ends the loop. While
   * the loop `isStopping`, the error may come from its own signal, so it costs the message no attempt.
   */
  fail(error: unknown, isStopping: boolean): unknown {
    const { limit } = this.#work;
    if (limit === undefined || this.#stage !== Stage.Fn) throw error;
    this.release();
    if (isStopping) this.#delivery.isAttemptSpent = false;
    else if (this.#delivery.attempt >= limit.maxAttempts) return this.#giveUp(limit, error);
    return this.#context.cleanUp(reject, this.#delivery);
  }

  /** Follows the return of the user's function. */
  release(): void {
    if (this.#stage === Stage.OnGiveUp) this.#context.state.lastErrors.delete(this.#delivery.slot);
    this.#stage = Stage.Library;
    this.#takeBack();
  }

  /** Acknowledges the last message, and takes no other. */
  acknowledge(): void {
    this.#context.cleanUp(acknowledge, this.#delivery);
  }

  /** Ends the loop. A message that it still holds is requeued. */
  end(): void {
    const { state } = this.#context;
    state.deliveries.delete(this.#delivery);
    asyncDeliveries.delete(this.#delivery);
    this.#takeBack();
    if (this.#delivery.slot !== 0) tryReject(this.#context, this.#delivery);
    // If that has failed, the next scan requeues the message. The thread's other loops must not wait for it.
    this.#delivery.slot = 0;
    releasePause(state);
  }

  /** Returns the message's bytes in place, or `undefined` if it has to be copied. */
  #lend(): Uint8Array | undefined {
    const { object, tag } = this.#delivery;
    this.#context.assertOpen();
    if (!isLent(this.#work.encoding, this.#delivery) || !mayPin(this.#context.state, object)) return undefined;
    this.#loan = this.#context.state.objects.lend(object, tag & Generation.Mask);
    const view = this.#loan?.view;
    return paddingOf(tag) === 0 ? view : view?.subarray(0, view.length - paddingOf(tag));
  }

  #takeBack(): void {
    if (this.#loan !== undefined) this.#context.state.objects.takeBack(this.#loan);
    this.#loan = undefined;
  }

  /** Reads the message anew, since `fn` may have changed its value, and as a copy, which a log may keep. */
  #giveUp(limit: AttemptLimit, error: unknown): unknown {
    const { encoding } = this.#work;
    const copy = copyMessage(this.#context, encoding, this.#delivery);
    let message: unknown;
    try {
      message = decodeMessage(encoding, copy);
    } catch (decodingError) {
      return this.#callOnGiveUp(limit, this.#context.call(copyBytes, this.#delivery), error ?? decodingError);
    }
    return this.#callOnGiveUp(limit, message, error);
  }

  #callOnGiveUp({ onGiveUp }: AttemptLimit, message: unknown, error: unknown): unknown {
    const { slot, object, tag } = this.#delivery;
    this.#context.state.lastErrors.set(slot, { object, tag, error });
    this.#stage = Stage.OnGiveUp;
    this.#delivery.isAttemptSpent = true;
    return onGiveUp(message, error);
  }

  /** The error with which this thread has tried to give this message up before, if it has. */
  #lastError(): unknown {
    const { slot, object, tag } = this.#delivery;
    const last = this.#context.state.lastErrors.get(slot);
    return last?.object === object && last.tag === tag ? last.error : undefined;
  }
}

/**
 * Whether a message may be lent. A loan keeps its whole zspage from being compacted, so a few small messages could hold
 * every page of a small channel while their handlers wait to send. Loans may hold an eighth of the pages beyond their own.
 */
function mayPin({ words, objects, space, poolSettings }: Queue, object: ObjectNumber): boolean {
  const size = objects.sizeOf(object);
  const otherPages = space.pagesFor(size) - size / poolSettings.pageSize;
  return words[Control.InFlightCount] * otherPages <= space.pages / 8;
}
