/** Runs crash-point tests: it stops an operation at its first shared-memory step, then at its second, and so on. */
import { instantiate } from './instrument.js';

const STOPPED = new RangeError('stopped by the test');

const MODES = {
  // A killed thread stops at a store, and none of its `catch` blocks can touch the buffer.
  kill: { at: ['store', 'atomic store', 'copy in'], after: () => true },
  // An exception comes from a call. After a stack overflow, every later call throws too, until the operation returns.
  'one exception': { at: ['atomic load', 'atomic store', 'copy in', 'copy out'], after: () => false },
  'spent stack': {
    at: ['atomic load', 'atomic store', 'copy in', 'copy out'],
    after: (kind) => kind !== 'load' && kind !== 'store',
  },
};

export const EXCEPTION_MODES = ['one exception', 'spent stack'];

/** Makes simulated threads, each with its own copy of the library, that can prove each other's deaths. */
export function createWorld(code) {
  const deadFlags = new Int32Array(new SharedArrayBuffer(256));
  let tasks = 0;
  return {
    plain: () => instantiate(code, ++tasks, deadFlags),
    stoppable() {
      const task = ++tasks;
      let step = () => {};
      const lib = instantiate(code, task, deadFlags, { step: (kind) => step(kind) });
      /** Runs `operation` up to its step `point`. Tells whether it got that far, and what it returned or threw. */
      const stopAt = (mode, point, operation) => {
        const { at, after } = MODES[mode];
        let left = point;
        step = (kind) => {
          if (left === 0 ? after(kind) : at.includes(kind) && --left === 0) throw STOPPED;
        };
        const outcome = { threw: false };
        try {
          outcome.value = operation();
        } catch (error) {
          if (error !== STOPPED) throw error;
          outcome.threw = true;
        }
        step = () => {};
        if (mode === 'kill') deadFlags[task] = 1;
        return { ...outcome, stopped: left === 0 };
      };
      return { lib, stopAt };
    },
  };
}

/** Calls `trial(point)` for each point until the operation runs through unstopped. Returns how many there were. */
export function forEachPoint(trial, stride = 1) {
  for (let point = 1; ; point += stride) {
    try {
      if (!trial(point)) return Math.ceil((point - 1) / stride);
    } catch (error) {
      throw new Error(`stopped at step ${point}: ${error.message}`, { cause: error });
    }
  }
}
