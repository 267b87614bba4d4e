/**
 * Hides the differences between runtimes. Built-in modules are fetched at run time, so the same
 * files load in a browser with no bundler setting and no import map.
 */

interface Builtins {
  buffer: typeof import('node:buffer');
  fs: typeof import('node:fs');
  module: typeof import('node:module');
  os: typeof import('node:os');
  path: typeof import('node:path');
  timers: typeof import('node:timers');
  worker_threads: typeof import('node:worker_threads');
}

/** One of Node's modules, or `undefined` in a browser. */
export function builtin<Name extends keyof Builtins>(name: Name): Builtins[Name] | undefined {
  return globalThis.process?.getBuiltinModule?.(`node:${name}`) as Builtins[Name] | undefined;
}

export function randomWord(): number {
  return globalThis.crypto?.getRandomValues(new Int32Array(1))[0] ?? (Math.random() * 2 ** 32) | 0;
}

/** What `fn` returns, or `undefined` if it throws. */
export function attempt<T>(fn: () => T): T | undefined {
  try {
    return fn();
  } catch {
    return undefined;
  }
}

/** The `code` of what `fn` throws, or `'none'` if it returns. */
export function failureOf(fn: () => unknown): unknown {
  try {
    fn();
    return 'none';
  } catch (error) {
    return (error as { code?: unknown } | undefined)?.code;
  }
}

export function isNode(): boolean {
  return builtin('fs') !== undefined && !process.versions.bun && !process.versions.deno;
}

/** The method by which `console.log` shows an object in Node, Bun and Deno. */
export const INSPECT: unique symbol = Symbol.for('nodejs.util.inspect.custom');
export type Inspect = (value: unknown, options: object) => string;
