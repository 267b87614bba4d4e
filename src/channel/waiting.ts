/**
 * Repeats an attempt to send or receive until it succeeds: first by spinning, and then by sleeping on an event count.
 * The caller has made a first attempt already.
 */
import type { Signal } from '../arguments.js';
import { ZsmallocError } from '../errors.js';
import { type Attempt, type EventCount, type WaitQueue, type ThreadContext, WAIT } from '../extension/index.js';
import { yieldToEventLoop, Deadline } from '../platform/clock.js';
import type { Queue } from './queue.js';

/**
 * Returns the promise for a public call that has begun. Now and then it settles only after a turn of the event loop, so
 * that no loop of awaited calls starves timers, whether the calls resolve or reject.
 */
export function withYield<T>(result: T | Promise<T>): Promise<T> {
  const yielding = yieldToEventLoop();
  // Every call that waits goes through the same number of promises, so that the calls settle in their order.
  if (result instanceof Promise) return result.finally(() => yielding);
  return yielding === undefined ? Promise.resolve(result) : yielding.then(() => result);
}

export function waitSync<T>(event: EventCount, attempt: Attempt<T>, timeoutMs: number, what: string): T {
  if (timeoutMs > 0 && !event.canBlock) {
    throw new ZsmallocError(
      'ERR_ZS_UNSUPPORTED',
      `This call would have to wait for ${what}, and this thread may not block. Use send, receive or consume.`,
    );
  }
  const deadline = new Deadline(timeoutMs);
  let result = timeoutMs > 0 ? event.spin(() => attempt(false)) : attempt(true);
  while (result === WAIT) {
    if (deadline.left <= 0) {
      throw new ZsmallocError('ERR_ZS_TIMEOUT', `Waited ${timeoutMs} ms for ${what}. Try again, or raise timeoutMs.`);
    }
    const expected = event.prepareWait();
    result = attempt(false);
    if (result === WAIT) result = attempt(event.timedWait(expected, deadline));
  }
  return result;
}

/**
 * Blocks until `attempt` succeeds. It also retries this thread's pending sends, which cannot run by themselves
 * meanwhile, and may carry the very message that it waits for.
 */
export function blockForMessage<T>({ notEmpty, sends }: Queue, attempt: Attempt<T>, timeoutMs: number): T {
  return waitSync(
    notEmpty,
    (timedOut) => (sends.retryUntilBlocked(timedOut), attempt(timedOut)),
    timeoutMs,
    'a message',
  );
}

export function waitAsync<T>(
  context: ThreadContext<Queue>,
  event: EventCount,
  waitQueue: WaitQueue,
  attempt: Attempt<T>,
  signal: Signal | undefined,
  onAbort?: () => void,
): T | Promise<T> {
  const result = waitQueue.isEmpty ? event.spin(() => attempt(false)) : WAIT;
  return result !== WAIT ? result : waitQueue.join(context, attempt, signal, onAbort);
}
