/** The part of a thread cache's state that the fast path does not use: its limits, and the history of its classes. */
import type { Plan } from '../../layout/header.js';
import type { Geometry, SizeClass } from '../../layout/size-classes.js';
import type { ThreadSlot } from '../../layout/words.js';

export const enum Limit {
  /** The most slots that one refill takes. */
  Batch = 256,
  /** The most spare entries that a thread holds. */
  Spare = 2048,
  /** The largest budget of a thread cache. A slot larger than a page costs more than this, so none stays cached. */
  Budget = 0x100000,
}

/** The second part of `Heap.ready`, which gives the class of a size and that class's cost in one load. */
export const enum Lookup {
  /** The word for a size is at `Start + ((size + 15) >> 4)`. */
  Start = 300,
  ClassMask = 511,
  CostShift = 9,
}

/** Only `thread-cache.ts` changes this state. */
export class CachePolicy {
  /** The budget while the pool is not short of pages. */
  readonly fullBudget: number;
  /** The most spare entries that this thread holds. */
  readonly spareLimit: number;
  /** What one cached slot of each class counts against the budget. */
  readonly cost: Int32Array;
  /** For each class, how many refills it has had since its last flush. */
  readonly refillStreak: Int32Array;
  /** The class at which the next trim starts. */
  trimCursor: number = 0;
  readonly #geometry: Geometry;
  readonly #pageSize: number;
  readonly #ready: Int32Array;

  /** Fills in the `Lookup` part of `ready`. */
  constructor({ settings, geometry }: Plan, threadSlot: ThreadSlot, ready: Int32Array) {
    this.fullBudget = Math.min(Limit.Budget, settings.capacity / 256) | 0;
    // No thread can take entries out of another's cache. So each gets a share that shrinks with its thread slot's
    // number, and all shares add up to less than a twentieth of the table.
    const share = Math.floor(settings.maxObjects / 32 / Math.max(4, threadSlot) ** 1.5);
    this.spareLimit = Math.min(Limit.Spare, share >> 2);
    this.cost = new Int32Array(geometry.byIndex.length);
    this.refillStreak = new Int32Array(geometry.byIndex.length);
    this.#geometry = geometry;
    this.#pageSize = settings.pageSize;
    this.#ready = ready;
    // A slot costs at least so much that a full cache stays within the thread's share of entries.
    this.raiseCosts(({ size }: SizeClass): number => Math.max(size, this.fullBudget / (share - this.spareLimit)));
  }

  /** Raises the cost of each class to at least `costOf` it. The cache must be empty. */
  raiseCosts(costOf: (sizeClass: SizeClass) => number): void {
    const { byIndex, indexBySize } = this.#geometry;
    byIndex.forEach((sizeClass: SizeClass, index: number): void => {
      const cost = sizeClass.size > this.#pageSize ? Infinity : Math.ceil(costOf(sizeClass));
      this.cost[index] = Math.max(this.cost[index], Math.min(2 * Limit.Budget, cost));
    });
    indexBySize.forEach((index: number, units: number): void => {
      this.#ready[Lookup.Start + units] = (this.cost[index] << Lookup.CostShift) | index;
    });
  }
}
