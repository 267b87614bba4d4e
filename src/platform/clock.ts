/** Clocks, sleeps and deadlines. A user's fake timers can stop every clock, so no wait here relies on a clock alone. */
import { builtin } from './host.js';

/** Milliseconds since an arbitrary moment, which differs between threads. An AudioWorklet has no `performance`. */
export function now(): number {
  return typeof performance === 'undefined' ? Date.now() : performance.now();
}

/** No processor makes this many atomic loads in a millisecond. */
const SPINS_PER_MS = 2 ** 20;
/**
 * A wait that is woken before its timeout counts as this long, so that a deadline passes even if the clock is stopped.
 */
const SHORTEST_WAIT_MS = 0.005;

/** A page's main thread may not block. Nor may a worklet, which `sleep` finds out by trying. */
let mayBlock: boolean = typeof document === 'undefined' || builtin('fs') !== undefined;

/** The timer functions are saved at load time, before a test can replace them with fakes. An AudioWorklet has none. */
const { setTimeout: startTimer, clearTimeout: stopTimer } = globalThis;
const soon = builtin('timers')?.setImmediate;

/** How threads sleep on, and are woken through, memory that processes share. `byte` is a word's offset in it. */
export interface Waker {
  /** As `sleep`. */
  wait(byte: number, value: number, ms: number): boolean;
  wake(byte: number, count: number): void;
  /** Calls `listener` from the event loop after a `wakeListeners` in any process. Returns what stops that. */
  listen(listener: () => void): () => void;
  wakeListeners(): void;
  /** Whether a listener has to poll as well. */
  readonly mayMissEvents: boolean;
}

/** The wakers of named memory, by its buffer. All other memory uses `Atomics`. */
export const wakers: WeakMap<ArrayBufferLike, Waker> = new WeakMap();

/** Wakes up to `count` threads that `sleep` on the word. */
export function wake(words: Int32Array, at: number, count: number): void {
  const waker = wakers.get(words.buffer);
  if (waker === undefined) Atomics.notify(words, at, count);
  else waker.wake(words.byteOffset + 4 * at, count);
}

/** Wakes all that wait on the word, in `sleep` and in `sleepAsync`. */
export function wakeAll(words: Int32Array, at: number): void {
  wake(words, at, Infinity);
  wakers.get(words.buffer)?.wakeListeners();
}

export function canBlock(words: Int32Array): boolean {
  if (mayBlock) sleep(words, 0, ~words[0], 0);
  return mayBlock;
}

/** Waits up to `ms` while `words[at]` is `value`. Returns whether the time ran out. */
export function sleep(words: Int32Array, at: number, value: number, ms: number): boolean {
  const waker = wakers.get(words.buffer);
  if (waker !== undefined) return waker.wait(words.byteOffset + 4 * at, value, ms);
  if (mayBlock) {
    try {
      return Atomics.wait(words, at, value, ms) === 'timed-out';
    } catch (error) {
      if (!(error instanceof TypeError)) throw error;
      mayBlock = false;
    }
  }
  const end = now() + ms;
  for (let spins = 1; Atomics.load(words, at) === value; spins++) {
    if (spins % 64 === 0 && (now() >= end || spins >= ms * SPINS_PER_MS)) return true;
  }
  return false;
}

/** A time limit. It has passed once the clock says so, or once the waits made through `timedWait` add up to it. */
export class Deadline {
  readonly #ms: number;
  readonly #start: number = now();
  #waited: number = 0;

  constructor(ms: number) {
    this.#ms = ms;
  }

  get elapsed(): number {
    return Math.max(now() - this.#start, this.#waited);
  }

  get isPast(): boolean {
    return this.elapsed > this.#ms;
  }

  get left(): number {
    return this.#ms - this.elapsed;
  }

  /** As `sleep`, and counts the time slept towards the deadline. */
  timedWait(words: Int32Array, at: number, value: number, ms: number): boolean {
    const timedOut = sleep(words, at, value, ms);
    this.#waited += timedOut ? ms : SHORTEST_WAIT_MS;
    return timedOut;
  }
}

/** Where `Atomics.waitAsync` is missing, the word is polled. The interval doubles from the shortest to the longest. */
const SHORTEST_POLL_MS = 1;
const LONGEST_POLL_MS = 16;

/**
 * As `sleep`, but it does not block, and it keeps the process alive. It calls `wake` once, and never synchronously. It
 * returns a function that ends the wait early.
 */
export function sleepAsync(
  words: Int32Array,
  at: number,
  value: number,
  ms: number,
  onEnd: (timedOut: boolean) => void,
): () => void {
  let timer: ReturnType<typeof setTimeout> | undefined;
  let isOver = false;
  let stopListening: (() => void) | undefined;
  const end = (timedOut: boolean): void => {
    if (isOver) return;
    isOver = true;
    stopTimer?.(timer);
    stopListening?.();
    onEnd(timedOut);
  };
  const poll = (waited: number, step: number): void => {
    if (Atomics.load(words, at) !== value || waited >= ms) return end(waited >= ms);
    timer = startTimer(poll, step, waited + step, Math.min(2 * step, LONGEST_POLL_MS));
  };
  const waker = wakers.get(words.buffer);
  if (waker !== undefined) {
    const look = (): void => (Atomics.load(words, at) === value ? undefined : end(false));
    stopListening = waker.listen(look);
    // The word may have changed before this thread began to listen.
    void Promise.resolve().then(look);
    timer = waker.mayMissEvents
      ? startTimer(poll, SHORTEST_POLL_MS, SHORTEST_POLL_MS, SHORTEST_POLL_MS)
      : startTimer(end, ms, true);
  } else if (typeof Atomics.waitAsync === 'function') {
    timer = startTimer?.(end, ms, true);
    void Promise.resolve(Atomics.waitAsync(words, at, value, ms).value).then((how) => end(how === 'timed-out'));
  } else {
    timer = startTimer(poll, SHORTEST_POLL_MS, SHORTEST_POLL_MS, SHORTEST_POLL_MS);
  }
  return (): void => void Promise.resolve(false).then(end);
}

const LONGEST_TURN_MS = 8;
/** If a test has stopped the clock, the event loop still gets to run after this many calls. */
const LONGEST_TURN_CALLS = 2 ** 16;
let turnStart = 0;
let turnCalls = 0;
/** All callers wait on this one promise, so they continue in the order in which they called. */
let nextTurn: Promise<void> | undefined;

/**
 * Asynchronous loops call this if their promises may all be resolved already, which would starve timers and signals.
 * Every few milliseconds it returns a promise that waits for the event loop, and otherwise `undefined`.
 */
export function yieldToEventLoop(): Promise<void> | undefined {
  if (nextTurn !== undefined) return nextTurn;
  if (++turnCalls < LONGEST_TURN_CALLS && Math.abs(Date.now() - turnStart) < LONGEST_TURN_MS) return undefined;
  let resolve: () => void;
  const turn = new Promise<void>((settle) => (resolve = settle));
  const resume = (): void => {
    turnStart = Date.now();
    turnCalls = 0;
    nextTurn = undefined;
    resolve();
  };
  if (soon !== undefined) soon(resume);
  else if (startTimer !== undefined) startTimer(resume, 0);
  else return undefined;
  return (nextTurn = turn);
}
