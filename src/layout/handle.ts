/**
 * Builds handles and takes them apart.
 *
 * A handle is `2^52 + generation * 2^32 + entry`. Every double from 2^52 to 2^53 is a safe integer,
 * so two comparisons check its form, and no small number is ever mistaken for one.
 */
import { type EntryIndex, State } from './words.js';

declare const brand: unique symbol;

/** Names an object: a positive safe integer, the same in every thread and after every move. */
export type Handle = number & { readonly [brand]: 'Handle' };

export function handleOf(entry: EntryIndex, state: number): Handle {
  return (2 ** 52 + (state >>> State.GenerationShift) * 2 ** 32 + entry) as Handle;
}

/** The entry that `handle` names. A value that is not a handle gives entry 0, which is never live. */
export function entryOf(handle: unknown, maxObjects: number): EntryIndex {
  if (typeof handle !== 'number' || !(handle >= 2 ** 52 && handle < 2 ** 53)) return 0;
  const entry = handle | 0;
  return entry >>> 0 <= maxObjects ? entry : 0;
}

/** The generation of `handle`, shifted to the bits that it has in an entry's state word. */
export function generationOf(handle: unknown): number {
  return typeof handle === 'number' ? (handle * 2 ** -32) << State.GenerationShift : 0;
}

export function hasHandle(state: number): boolean {
  const status = state & State.StatusMask;
  return status === State.Live || status === State.Listed;
}

/** Whether `state` is that of a live object of this generation. */
export function isLive(state: number, generation: number): boolean {
  return (state & State.GenerationMask) === generation && hasHandle(state);
}
