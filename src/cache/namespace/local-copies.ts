/**
 * Keeps a namespace's decoded values in this thread. A copy is valid for as long as its record's node has the same tag.
 * A writer changes the tag before it unlinks the record, and `Top.GenerationWraps` rises before any tag can repeat.
 */
import { loadOnce } from '../../platform/order.js';
import { countHit } from '../operations/read.js';
import { isDue, type Table } from '../table/table.js';
import { Node, Top } from '../table/words.js';

/** The record that a value was decoded from. `generationWraps` must be read before the lookup. */
export interface Origin {
  readonly head: number;
  readonly tag: number;
  readonly expiry: number;
  readonly generationWraps: number;
}

export interface LocalCopy<T> extends Origin {
  readonly key: string;
  readonly value: T;
  readonly slot: number;
  isUsed: boolean;
}

export class LocalCopies<T> {
  readonly #table: Table;
  readonly #most: number;
  readonly #byKey: Map<string, LocalCopy<T>> = new Map();
  /** Copies are replaced by CLOCK: the hand takes the first slot that was not used since it last passed. */
  readonly #slots: (LocalCopy<T> | undefined)[] = [];
  readonly #vacant: number[] = [];
  #hand: number = 0;

  constructor(table: Table, most: number) {
    this.#table = table;
    this.#most = most;
  }

  /** Returns the copy of a key, if it is still valid. That counts as a hit and a use. */
  use(key: string): LocalCopy<T> | undefined {
    const copy = this.#byKey.get(key);
    if (copy === undefined) return undefined;
    const table = this.#table;
    const isSame =
      loadOnce(table.nodes, copy.head * Node.Words + Node.Tag) === copy.tag &&
      loadOnce(table.words, Top.GenerationWraps) === copy.generationWraps;
    if (!isSame || isDue(copy.expiry)) return this.#forget(copy);
    copy.isUsed = true;
    countHit(table, copy.head);
    return copy;
  }

  add(key: string, value: T, { head, tag, expiry, generationWraps }: Origin): void {
    this.#forget(this.#byKey.get(key));
    if (this.#byKey.size === this.#most) this.#advanceHand();
    const slot = this.#vacant.pop() ?? this.#slots.length;
    const copy: LocalCopy<T> = { head, tag, expiry, generationWraps, key, value, slot, isUsed: false };
    this.#slots[slot] = copy;
    this.#byKey.set(key, copy);
  }

  #advanceHand(): void {
    for (let steps = 0; ; steps++) {
      this.#hand = (this.#hand + 1) % this.#most;
      const copy = this.#slots[this.#hand];
      if (copy?.isUsed && steps < 64) copy.isUsed = false;
      else return this.#forget(copy);
    }
  }

  #forget(copy: LocalCopy<T> | undefined): undefined {
    if (copy === undefined) return;
    this.#byKey.delete(copy.key);
    this.#slots[copy.slot] = undefined;
    this.#vacant.push(copy.slot);
  }
}
