/**
 * A set of indexes in shared words that finds its lowest members quickly at any size. Each level
 * has a bit for each word of the level below that is not zero. The caller holds a lock.
 */

/** The number of the lowest set bit. */
export function lowestBit(word: number): number {
  return 31 - Math.clz32(word & -word);
}

export class IndexSet {
  readonly #words: Int32Array;
  readonly #levels: readonly number[];

  constructor(words: Int32Array, levels: readonly number[]) {
    this.#words = words;
    this.#levels = levels;
  }

  has(index: number): boolean {
    return (this.block(index >> 5) & (1 << index)) !== 0;
  }

  /** The members from `32 * block` to `32 * block + 31`, as bits. */
  block(block: number): number {
    return this.#words[this.#levels[0] + block];
  }

  add(index: number): void {
    this.addBits(index >> 5, 1 << index);
  }

  addBits(block: number, bits: number): void {
    const words = this.#words;
    for (let level = 0, word = block, mask = bits; level < this.#levels.length; level++) {
      const at = this.#levels[level] + word;
      const before = words[at];
      words[at] = before | mask;
      if (before !== 0) return;
      mask = 1 << word;
      word >>= 5;
    }
  }

  remove(block: number, bits: number): void {
    const words = this.#words;
    for (let level = 0, word = block, mask = bits; level < this.#levels.length; level++) {
      const at = this.#levels[level] + word;
      const after = words[at] & ~mask;
      words[at] = after;
      if (after !== 0) return;
      mask = 1 << word;
      word >>= 5;
    }
  }

  /** The lowest block above `block` that has a member, or -1 if there is none. Pass -1 to search from the start. */
  nextBlock(block: number): number {
    const words = this.#words;
    const levels = this.#levels;
    let level = levels.length - 1;
    let word = 0;
    if (block < 0) {
      if (words[levels[level]] === 0) return -1;
    } else {
      // Climb to the first level that has a later bit in the same word.
      let later = 0;
      for (level = 0, word = block; later === 0; word >>= 5) {
        if (++level === levels.length) return -1;
        later = words[levels[level] + (word >> 5)] & (-2 << word);
      }
      word = word * 32 + lowestBit(later);
      level--;
    }
    for (; level > 0; level--) word = word * 32 + lowestBit(words[levels[level] + word]);
    return word;
  }

  /** Empties a set that has no member above `top`, whatever state it was left in. */
  clear(top: number): void {
    for (let level = 0, last = top >> 5; level < this.#levels.length; level++, last >>= 5) {
      for (let word = 0; word <= last; word++) this.#words[this.#levels[level] + word] = 0;
    }
  }
}
