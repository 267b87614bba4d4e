/** The loops of `consume` and `consumeSync`, which call the user's function while each message stays in the channel. */
import { isThenable, type Signal } from '../arguments.js';
import { ZsmallocError } from '../errors.js';
import { WAIT } from '../extension/index.js';
import { onAbort } from '../platform/abort.js';
import { yieldToEventLoop } from '../platform/clock.js';
import { Handler, type Work } from './handler.js';
import { StopSignal } from './stop-signal.js';
import { blockForMessage, waitAsync } from './waiting.js';

export function consumeSync(work: Work): void {
  const { context } = work;
  const handler = new Handler(work, false);
  try {
    for (;;) {
      let isMore = handler.take(false);
      if (isMore === WAIT) isMore = blockForMessage(context.state, handler.take, Infinity);
      if (!isMore) return;
      let result: unknown;
      try {
        result = handler.run();
      } catch (error) {
        result = handler.fail(error, false);
      }
      if (isThenable(result)) {
        throw new ZsmallocError(
          'ERR_ZS_INVALID_ARGUMENT',
          'A function of consumeSync returned a promise, which it cannot wait for. Use consume. The message stays.',
        );
      }
      handler.release();
      if (!context.isOpen) handler.acknowledge();
    }
  } finally {
    handler.end();
  }
}

export function consumeAsync(work: Work, concurrency: number, signal: Signal | undefined): Promise<void> {
  return concurrency === 1 ? runLoop(work, signal, undefined) : runLoops(work, concurrency, signal);
}

/** The first loop that fails stops the others, and the promise settles only once they have finished their messages. */
async function runLoops(work: Work, count: number, signal: Signal | undefined): Promise<void> {
  const stop = new StopSignal(signal);
  const errors: unknown[] = [];
  const onError = (error: unknown): void => {
    if (error !== stop.reason) errors.push(error);
    stop.abort();
  };
  const removeAbortListener = onAbort(signal, () => stop.abort());
  const loops: Promise<void>[] = [];
  while (loops.length < count && !stop.aborted) loops.push(runLoop(work, stop, onError));
  await Promise.all(loops);
  removeAbortListener();
  if (errors.length > 0) throw errors[0];
  if (stop.aborted) throw signal?.reason;
}

/** `onError` hears of an error before the message is requeued, so that it can keep other loops from taking that. */
async function runLoop(
  work: Work,
  signal: Signal | undefined,
  onError: ((error: unknown) => void) | undefined,
): Promise<void> {
  const { context } = work;
  const { notEmpty, consumes } = context.state;
  const handler = new Handler(work, true);
  try {
    for (;;) {
      let isMore = handler.take(false);
      if (isMore === WAIT) isMore = await waitAsync(context, notEmpty, consumes, handler.take, signal);
      if (!isMore) return;
      try {
        await handler.run();
      } catch (error) {
        await handler.fail(error, signal?.aborted === true);
      }
      handler.release();
      const yielding = yieldToEventLoop();
      if (yielding !== undefined || signal?.aborted || !context.isOpen) handler.acknowledge();
      if (yielding !== undefined) await yielding;
      if (signal?.aborted) throw signal.reason;
    }
  } catch (error) {
    if (onError === undefined) throw error;
    onError(error);
  } finally {
    handler.end();
  }
}
