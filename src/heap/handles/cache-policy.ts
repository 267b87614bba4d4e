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
  Start = 300,
  /** The word for a size is at `(size + SizeBias) >> 4`. */
  SizeBias = Start * 16 + 15,
  ClassMask = 511,
  CostShift = 9,
}

/** A thread may always cache this share of the capacity, unless the pool is short of pages. */
const BASE_SHARE = 1 / 256;
/** Where it is more, all threads together may cache this share of the free memory, and one thread half of that. */
const FREE_SHARE = 1 / 16;

/** Only `thread-cache.ts` changes this state. */
export class CachePolicy {
  /** The most that the cached slots may cost in all. */
  budget: number;
  /** Whether the pool was short of pages when the budget was last set. */
  isShort: boolean = false;
  /** The most spare entries that this thread holds. */
  readonly spareLimit: number;
  /** What one cached slot of each class counts against the budget. */
  readonly cost: Int32Array;
  /** The highest cost of a slot that is no larger than a page. */
  largestCost: number = 0;
  /** For each class, how many refills it has had since its last flush. */
  readonly refillStreak: Int32Array;
  /** The class at which the next trim starts. */
  trimCursor: number = 0;
  readonly #baseBudget: number;
  /** The budget that the costs are set for. It doubles and halves, so that the costs seldom change. */
  #level: number;
  /** The most entries that the cache may hold. */
  readonly #entryLimit: number;
  #leastCost: (sizeClass: SizeClass) => number = ({ size }) => size;
  readonly #geometry: Geometry;
  readonly #pageSize: number;
  readonly #ready: Int32Array;

  /** Fills in the `Lookup` part of `ready`. */
  constructor({ settings, geometry }: Plan, threadSlot: ThreadSlot, ready: Int32Array) {
    this.budget = this.#level = this.#baseBudget = Math.min(Limit.Budget, settings.capacity * BASE_SHARE) | 0;
    // No thread can take entries out of another's cache. So each gets a share that shrinks with its thread slot's
    // number, and all shares add up to less than a twentieth of the table.
    const share = Math.floor(settings.maxObjects / 32 / Math.max(4, threadSlot) ** 1.5);
    this.spareLimit = Math.min(Limit.Spare, share >> 2);
    this.#entryLimit = share - this.spareLimit;
    this.cost = new Int32Array(geometry.byIndex.length);
    this.refillStreak = new Int32Array(geometry.byIndex.length);
    this.#geometry = geometry;
    this.#pageSize = settings.pageSize;
    this.#ready = ready;
    this.setCosts();
  }

  /** Sets the budget from the pool's free memory and its number of threads. Returns whether the costs have changed. */
  adjust(freeBytes: number, isShort: boolean, threads: number): boolean {
    const allowed = isShort ? 0 : (freeBytes * FREE_SHARE) / Math.max(2, threads);
    let level = this.#level;
    while (level > this.#baseBudget && level > allowed) level >>= 1;
    // The margin keeps a pool of steady size from switching between two levels.
    while (2 * level <= Limit.Budget && 2.25 * level <= allowed) level <<= 1;
    this.isShort = isShort;
    // While the pool is short of pages, all threads share half of one base budget.
    this.budget = isShort ? (level / 2 / threads) | 0 : level;
    if (level === this.#level) return false;
    this.#level = level;
    this.setCosts();
    return true;
  }

  /** Makes each slot cost at least `costOf` its class, which must be no less than its size. The cache must be empty. */
  raiseCosts(costOf: (sizeClass: SizeClass) => number): void {
    this.#leastCost = costOf;
    this.setCosts();
  }

  /** Computes the costs. A slot costs at least so much that a full cache stays within the thread's share of entries. */
  setCosts(): void {
    const { byIndex, indexBySize } = this.#geometry;
    byIndex.forEach((sizeClass: SizeClass, index: number): void => {
      const cost = Math.ceil(Math.max(this.#leastCost(sizeClass), this.#level / this.#entryLimit));
      this.cost[index] = Math.min(2 * Limit.Budget, sizeClass.size > this.#pageSize ? Infinity : cost);
    });
    this.largestCost = 0;
    indexBySize.forEach((index: number, units: number): void => {
      this.largestCost = Math.max(this.largestCost, this.cost[index]);
      this.#ready[Lookup.Start + units] = (this.cost[index] << Lookup.CostShift) | index;
    });
  }
}
