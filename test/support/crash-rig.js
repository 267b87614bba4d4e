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

const deadFlags = new Int32Array(new SharedArrayBuffer(256));
/** The loaded copies of each bundle, by task. They serve world after world, because loading one takes longer than most steps. */
const copies = new Map();
/** What the stoppable thread of each task does before a shared-memory step. */
const steps = [];

function startThread(code, task, isStoppable) {
  if (!copies.has(code)) copies.set(code, {});
  const hooks = isStoppable ? { step: (kind) => steps[task]?.(kind) } : undefined;
  const lib = (copies.get(code)[`${task} ${isStoppable}`] ??= instantiate(code, task, deadFlags, hooks));
  lib.restart();
  return lib;
}

/** Makes simulated threads, each with its own copy of the library, that can prove each other's deaths. It ends the last world. */
export function createWorld(code) {
  deadFlags.fill(0);
  steps.length = 0;
  let tasks = 0;
  return {
    plain: () => startThread(code, ++tasks, false),
    stoppable() {
      const task = ++tasks;
      const lib = startThread(code, task, true);
      /** Runs `operation` up to its step `point`. Tells whether it got that far, and what it returned or threw. */
      const stopAt = (mode, point, operation) => {
        const { at, after } = MODES[mode];
        let left = point;
        steps[task] = (kind) => {
          if (left === 0 ? after(kind) : at.includes(kind) && --left === 0) throw STOPPED;
        };
        const outcome = { threw: false };
        try {
          outcome.value = operation();
        } catch (error) {
          if (error !== STOPPED) throw error;
          outcome.threw = true;
        }
        steps[task] = undefined;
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
