/** A minimal abort signal for the channel's own use, since an AudioWorklet has no `AbortController`. */
import type { Signal } from '../arguments.js';

/** It keeps one listener, which is all that `onAbort` adds. */
export class StopSignal implements Signal {
  readonly reason: symbol = Symbol('stopped');
  readonly #parent: Signal | undefined;
  #isStopped: boolean = false;
  #listener: (() => void) | undefined;

  /** It reads as aborted as soon as `parent` does. Its listener runs only at its own `abort`. */
  constructor(parent?: Signal) {
    this.#parent = parent;
  }

  get aborted(): boolean {
    return this.#isStopped || this.#parent?.aborted === true;
  }

  addEventListener(_: 'abort', listener: () => void): void {
    this.#listener = listener;
  }

  removeEventListener(): void {
    this.#listener = undefined;
  }

  abort(): void {
    this.#isStopped = true;
    this.#listener?.();
  }
}
