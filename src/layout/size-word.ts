/**
 * Reads and builds the size word of an entry that has an object. It has one of two forms:
 *
 *   an object in a slot of its class:       size, with `Size.Scoped` set if it was made in a scope
 *   an object with whole pages to itself:   `Size.Whole` + size
 *
 * The second form has no bit for scopes, so that nearly all of the word's 31 bits are left for the size.
 */
import { Size } from './words.js';

export function isWhole(word: number): boolean {
  return word >= Size.Whole;
}

/** The size that was asked for. */
export function sizeOfWord(word: number): number {
  return word >= Size.Whole ? word - Size.Whole : word & ~Size.Scoped;
}

/** The word for an object that has whole pages to itself. */
export function wholeWord(size: number): number {
  return (Size.Whole + size) | 0;
}

/** The word for the same object as a member of a scope. */
export function scopedWord(word: number): number {
  return word >= Size.Whole ? word : word | Size.Scoped;
}

/** If this is true, only the member table can tell whether the object is in a scope. */
export function mayBeScoped(word: number): boolean {
  return word >= Size.Scoped;
}
