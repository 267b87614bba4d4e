/**
 * A release store and an atomic load that are plain accesses on x86-64, whose hardware already orders them. V8 compiles
 * each atomic as a call, and an atomic store as a full fence, which together take a third of the time of a small `put`.
 * Every other processor gets the atomics.
 */

const IS_X64: boolean = globalThis.process?.arch === 'x64';

/** A store that no thread sees before this thread's earlier ones. Later loads may pass it. */
export function storeRelease(words: Int32Array, at: number, value: number): void {
  if (IS_X64) words[at] = value;
  else Atomics.store(words, at, value);
}

/** As `Atomics.load`. Do not use it in a loop that waits for the word to change: the compiler may read it only once. */
export function loadOnce(words: Int32Array, at: number): number {
  return IS_X64 ? words[at] : Atomics.load(words, at);
}
