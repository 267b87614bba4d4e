/** The channel's asynchronous iterator, whose `return` and `throw` cancel the calls of `next` that wait. */
import type { ThreadContext } from '../extension/index.js';
import { yieldToEventLoop } from '../platform/clock.js';
import type { MessageEncoding } from './messages.js';
import type { Queue } from './queue.js';
import { receiveAsync } from './receive.js';
import { StopSignal } from './stop-signal.js';

export function iterate(context: ThreadContext<Queue>, encoding: MessageEncoding): AsyncIterableIterator<unknown> {
  const stop = new StopSignal();
  const iterator: AsyncIterableIterator<unknown> = {
    async next(): Promise<IteratorResult<unknown>> {
      // Yield before taking a message, not after: a stream that is destroyed during the pause would drop it.
      const yielding = yieldToEventLoop();
      if (yielding !== undefined) await yielding;
      try {
        const received = stop.aborted ? undefined : receiveAsync(context, encoding, stop);
        const value = received instanceof Promise ? await received : received;
        return value === undefined ? { done: true, value } : { done: false, value };
      } catch (error) {
        if (error === stop.reason) return { done: true, value: undefined };
        throw error;
      }
    },
    async return(value?: unknown): Promise<IteratorResult<unknown>> {
      stop.abort();
      await yieldToEventLoop();
      return { done: true, value: await value };
    },
    async throw(error?: unknown): Promise<never> {
      stop.abort();
      await yieldToEventLoop();
      throw error;
    },
    [Symbol.asyncIterator]: () => iterator,
  };
  return iterator;
}
