/** The channel's asynchronous iterator, whose `return` and `throw` cancel the calls of `next` that wait. */
import type { Signal } from '../arguments.js';
import type { ThreadContext } from '../extension/index.js';
import { yieldToEventLoop } from '../platform/clock.js';
import type { Message } from './options.js';
import type { Queue } from './queue.js';
import { receiveAsync } from './receivers.js';

/** A minimal abort signal, since an AudioWorklet has no `AbortController`. `onAbort` adds only one listener to it. */
class StopSignal implements Signal {
  aborted: boolean = false;
  readonly reason: symbol = Symbol('stopped');
  #listener: (() => void) | undefined;

  addEventListener(_: 'abort', listener: () => void): void {
    this.#listener = listener;
  }

  removeEventListener(): void {
    this.#listener = undefined;
  }

  abort(): void {
    this.aborted = true;
    this.#listener?.();
  }
}

export function iterate(context: ThreadContext<Queue>): AsyncIterableIterator<Message> {
  const stop = new StopSignal();
  const iterator: AsyncIterableIterator<Message> = {
    async next(): Promise<IteratorResult<Message>> {
      // Yield before taking a message, not after: a stream that is destroyed during the pause would drop it.
      const yielding = yieldToEventLoop();
      if (yielding !== undefined) await yielding;
      try {
        const received = stop.aborted ? undefined : receiveAsync(context, stop);
        const value = received instanceof Promise ? await received : received;
        return value === undefined ? { done: true, value } : { done: false, value };
      } catch (error) {
        if (error === stop.reason) return { done: true, value: undefined };
        throw error;
      }
    },
    async return(value?: unknown): Promise<IteratorResult<Message>> {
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
