/** One thread's stack of spare entries: handle entries that it has taken from the table, and that have no slot yet. */
import type { EntryIndex } from '../../layout/words.js';

export class SpareEntries {
  /** The most that the thread may hold between calls. */
  readonly limit: number;
  readonly #entries: Int32Array;
  #count: number = 0;

  /** Within a call, the stack may exceed its limit by `headroom`. */
  constructor(limit: number, headroom: number) {
    this.limit = limit;
    this.#entries = new Int32Array(limit + headroom);
  }

  get count(): number {
    return this.#count;
  }

  /** Index 0 is the bottom of the stack. */
  at(index: number): EntryIndex {
    return this.#entries[index];
  }

  push(entry: EntryIndex): void {
    this.#entries[this.#count++] = entry;
  }

  /** Drops all but the bottom `count` entries. */
  truncate(count: number): void {
    this.#count = count;
  }

  /** Reverses the entries from `index` to the top. */
  reverseFrom(index: number): void {
    const entries = this.#entries;
    for (let low = index, high = this.#count - 1; low < high; low++, high--) {
      const entry = entries[low];
      entries[low] = entries[high];
      entries[high] = entry;
    }
  }
}
