/**
 * What differs between Node and browsers. Built-in modules are fetched at run time, so the same
 * files load in a browser with no bundler setting and no import map.
 */

interface Builtins {
  fs: typeof import('node:fs');
  os: typeof import('node:os');
  worker_threads: typeof import('node:worker_threads');
}

/** One of Node's modules, or `undefined` in a browser. */
export function builtin<Name extends keyof Builtins>(name: Name): Builtins[Name] | undefined {
  return globalThis.process?.getBuiltinModule?.(`node:${name}`) as Builtins[Name] | undefined;
}

export function randomWord(): number {
  return globalThis.crypto?.getRandomValues(new Int32Array(1))[0] ?? (Math.random() * 2 ** 32) | 0;
}

/** A page's main thread may not block. Nor may a worklet, which `sleep` finds out by trying. */
let mayBlock: boolean = typeof document === 'undefined' || builtin('fs') !== undefined;

/** Waits up to `ms` while `words[at]` is `value`. Returns whether the time ran out. */
export function sleep(words: Int32Array, at: number, value: number, ms: number): boolean {
  if (mayBlock) {
    try {
      return Atomics.wait(words, at, value, ms) === 'timed-out';
    } catch (error) {
      if (!(error instanceof TypeError)) throw error;
      mayBlock = false;
    }
  }
  const end = performance.now() + ms;
  while (Atomics.load(words, at) === value) {
    if (performance.now() >= end) return true;
  }
  return false;
}
