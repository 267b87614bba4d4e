/**
 * Finds the lowest run of adjacent free pages, in time that follows the logarithm of the pool's size. It is a binary
 * tree over the blocks of the free set, with its root at 1. All of it is derived, and the caller holds the page lock.
 */
import type { PageIndex } from '../../layout/words.js';
import { type IndexSet, lowestBit } from '../index-set.js';

/** A node holds three lengths: of the free runs at the start and the end of its pages, and of the longest one. */
const enum Run {
  AtStart,
  AtEnd,
  Longest,
  Words,
}

export class RunTree {
  readonly #words: Int32Array;
  readonly #start: number;
  readonly #leaves: number;
  readonly #free: IndexSet;

  constructor(words: Int32Array, start: number, leaves: number, free: IndexSet) {
    this.#words = words;
    this.#start = start;
    this.#leaves = leaves;
    this.#free = free;
  }

  get longest(): number {
    return this.#words[this.#at(1) + Run.Longest];
  }

  /** Updates the tree after a change to these blocks of the free set. Their ancestors may be in any state. */
  refresh(first: number, last: number): void {
    for (let block = first; block <= last; block++) this.#measure(block);
    let low = (this.#leaves + first) >> 1;
    let high = (this.#leaves + last) >> 1;
    for (let half = 32; low > 0; half *= 2, low >>= 1, high >>= 1) {
      for (let node = low; node <= high; node++) this.#join(node, half);
    }
  }

  /** The first page of the lowest run of `count`, or 0. */
  find(count: number): PageIndex {
    if (this.longest < count) return 0;
    const words = this.#words;
    let node = 1;
    let first = 0;
    for (let half = this.#leaves * 16; node < this.#leaves; half >>= 1) {
      node *= 2;
      const left = this.#at(node);
      if (words[left + Run.Longest] >= count) continue;
      first += half;
      if (words[left + Run.AtEnd] + words[left + Run.Words + Run.AtStart] >= count)
        return first - words[left + Run.AtEnd];
      node++;
    }
    return first + lowestBit(runStarts(this.#free.block(node - this.#leaves), count));
  }

  #at(node: number): number {
    return this.#start + node * Run.Words;
  }

  #measure(block: number): void {
    const bits = this.#free.block(block);
    const at = this.#at(this.#leaves + block);
    let longest = bits === -1 ? 32 : 0;
    if (bits !== -1) for (let rest = bits; rest !== 0; rest &= rest >>> 1) longest++;
    this.#words[at + Run.AtStart] = bits === -1 ? 32 : lowestBit(~bits);
    this.#words[at + Run.AtEnd] = Math.clz32(~bits);
    this.#words[at + Run.Longest] = longest;
  }

  /** Each of the node's children covers `half` pages. */
  #join(node: number, half: number): void {
    const words = this.#words;
    const at = this.#at(node);
    const left = this.#at(2 * node);
    const right = left + Run.Words;
    const start = words[left + Run.AtStart];
    const end = words[right + Run.AtEnd];
    const across = words[left + Run.AtEnd] + words[right + Run.AtStart];
    words[at + Run.AtStart] = start === half ? across : start;
    words[at + Run.AtEnd] = end === half ? across : end;
    words[at + Run.Longest] = Math.max(across, words[left + Run.Longest], words[right + Run.Longest]);
  }
}

/** The bits at which `count` set bits in a row start. */
export function runStarts(bits: number, count: number): number {
  let starts = bits;
  for (let length = 1; length < count; length++) starts &= starts >>> 1;
  return starts;
}
