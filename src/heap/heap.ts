import type { Plan } from '../layout/header.js';
import {
  Class,
  Entry,
  type EntryIndex,
  Header,
  type Location,
  Member,
  Owner,
  Page,
  type PageIndex,
  type ScopeIndex,
  ScopeRow,
  type ThreadSlot,
  Size,
} from '../layout/words.js';
import type { Settings } from '../layout/options.js';
import type { Geometry, SizeClass } from '../layout/size-classes.js';
import { idOf, type ThreadTable } from '../sync/thread-table.js';
import type { Locker } from '../sync/lock.js';
import type { Registration } from '../sync/thread-slots.js';
import { IndexSet } from './index-set.js';
import { RunTree } from './pages/run-tree.js';

/** Node 20 allows no view over 4 GiB, so the pages are seen through windows of 2^26 locations, 1 GiB. */
export const enum Window {
  Shift = 26,
  Mask = 0x3ffffff,
}

export const enum Limit {
  /** The most slots that one refill takes. */
  Batch = 256,
  /** The most entries without a slot that a thread keeps. */
  Spare = 2048,
  /** The buckets of a thread's table of mappings. */
  MappingBuckets = 2 ** 8,
  /** The most that a thread's cache may cost. A slot above a page costs more, so none is kept. */
  Budget = 0x100000,
}

/** The second part of `Heap.ready`. */
export const enum Lookup {
  /** From here, at `(size + 15) >> 4`: the size's class, and above it that class's cost. */
  Start = 300,
  ClassMask = 511,
  CostShift = 9,
}

/** Names a pin for `unpin`: `Pinned.Directly`, or a place in the thread's pin list, counted from 1. */
export type Pin = number;

/** One thread's open views of one object. */
export interface Mapping {
  readonly entry: EntryIndex;
  readonly generation: number;
  readonly pin: Pin;
  readonly location: Location;
  readonly view: Uint8Array;
  readonly isCopy: boolean;
  writable: boolean;
  /** Calls of `map` that await their `unmap`. */
  depth: number;
  next: Mapping | undefined;
}

/**
 * One thread's hold on a pool: its views of the buffer, and what it keeps to itself. All of the
 * thread's `Pool`s on that buffer share it. No private field is needed to clean up after the thread.
 */
export class Heap implements Locker {
  readonly words: Int32Array;
  /** `layout.entries` and `layout.pageRecords`, one load nearer. */
  readonly entries: number;
  readonly pageRecords: number;
  readonly maxObjects: number;
  readonly pageSize: number;
  readonly pageCount: number;
  /** A location shifted right by this much is its page. */
  readonly locationShift: number;
  readonly indexBySize: Uint16Array;
  readonly threadSlot: ThreadSlot;
  readonly id: number;

  /**
   * Raised while a call has work half done. If it is not 0 when a call begins, an exception cut an
   * earlier one short (or a dead thread was met), and the thread first recovers.
   */
  unfinished: number = 0;
  /** Whether the `transaction` in progress has made its change. */
  committed: boolean = false;
  /** 1 while nobody could prove this thread dead for want of a liveness id, which each call then looks for. */
  lacksLivenessId: number = 0;
  /** Whether the thread has given up this thread slot. */
  hasLeft: boolean = false;

  /**
   * The thread cache: for each class, the first of a list of entries that each have a slot. A `Lookup`
   * table follows, because each further array would cost the fast path its own checks.
   */
  readonly ready: Int32Array;
  /** What one cached slot of each class counts against `cacheBudget`. */
  readonly cost: Int32Array;
  /** The budget while the pool is not short of pages. */
  readonly fullBudget: number;
  cacheBudget: number;
  /** For each class, how many refills it has had since its last flush. */
  readonly streak: Int32Array;
  cacheLoad: number = 0;
  /** The class at which the next trim starts. */
  trimCursor: number = 0;
  /** Entries that this thread has taken and that have no slot. */
  readonly spare: Int32Array = new Int32Array(Limit.Spare + 2 * Limit.Batch);
  readonly maxSpare: number;
  spareCount: number = 0;

  /** The pages that this thread has taken since it last thought of compaction, and the work that it owes for them. */
  pagesOpened: number = 0;
  sweepDebt: number = 0;
  /** While this is set, the pages that this thread frees count as long disused. */
  freesForRelease: boolean = false;
  /** Before when this thread trusts `Alert.Swept`, and the calls that it has made under `Alert.NoCaching`. */
  nextSweepAt: number = 0;
  callsSinceSweep: number = 0;
  /** An object that has no slot yet, and whose handle nobody will get if the call throws. */
  unconfirmed: number = 0;

  readonly mappings: (Mapping | undefined)[] = Array.from({ length: Limit.MappingBuckets }, (): undefined => undefined);
  mappingCount: number = 0;

  readonly buffer: SharedArrayBuffer;
  /** The header again, for its 64-bit words. */
  readonly counters: BigInt64Array;
  readonly windows: Uint8Array[] = [];
  readonly settings: Settings;
  readonly geometry: Geometry;
  readonly layout: Plan['layout'];
  readonly threads: ThreadTable;
  readonly freePages: IndexSet;
  readonly runs: RunTree | undefined;
  readonly freeEntries: IndexSet;
  /** The `Member` table. */
  readonly members: Int32Array;
  readonly name: string;
  lockTimeoutMs: number;
  readonly repair: (lock: number) => void;

  constructor(
    plan: Plan,
    threads: ThreadTable,
    registration: Registration,
    repair: (heap: Heap, lock: number) => void,
  ) {
    const { settings, geometry, layout } = plan;
    this.words = threads.words;
    this.entries = layout.entries;
    this.pageRecords = layout.pageRecords;
    this.maxObjects = settings.maxObjects | 0;
    this.pageSize = settings.pageSize | 0;
    this.pageCount = (settings.capacity / settings.pageSize) | 0;
    this.locationShift = 27 - Math.clz32(settings.pageSize);
    this.indexBySize = geometry.indexBySize;
    this.threadSlot = registration.threadSlot;
    this.id = idOf(registration.threadSlot, registration.generation);

    this.ready = new Int32Array(Lookup.Start + geometry.indexBySize.length);
    this.fullBudget = this.cacheBudget = Math.min(Limit.Budget, settings.capacity / 256) | 0;
    // No thread can take entries from another, so the shares of all thread slots add up to less than a twentieth.
    const entries = Math.floor(settings.maxObjects / 32 / Math.max(4, registration.threadSlot) ** 1.5);
    this.maxSpare = Math.min(Limit.Spare, entries >> 2);
    this.cost = new Int32Array(geometry.byIndex.length);
    this.streak = new Int32Array(geometry.byIndex.length);

    this.buffer = threads.words.buffer as SharedArrayBuffer;
    this.counters = new BigInt64Array(this.buffer, 0, Header.Name / 2);
    for (let start = layout.pageZeroByte; start < layout.totalBytes; start += 2 ** 30) {
      // Windows overlap by a page, so that an object never has to be split between two of them.
      const length = Math.min(2 ** 30 + settings.pageSize, layout.totalBytes - start);
      this.windows.push(new Uint8Array(this.buffer, start, length));
    }
    this.settings = settings;
    this.geometry = geometry;
    this.layout = layout;
    this.threads = threads;
    this.freePages = new IndexSet(this.words, layout.freePages);
    this.runs = layout.runLeaves ? new RunTree(this.words, layout.runs, layout.runLeaves, this.freePages) : undefined;
    this.members = new Int32Array(
      this.buffer,
      layout.members * 4,
      layout.maxScopes && (settings.maxObjects + 1) * Member.Words,
    );
    this.freeEntries = new IndexSet(this.words, layout.freeEntries);
    this.name = settings.name;
    this.lockTimeoutMs = settings.lockTimeoutMs;
    this.repair = (lock: number): void => repair(this, lock);
    this.raiseCosts(({ size }: SizeClass): number => Math.max(size, this.fullBudget / (entries - this.maxSpare)));
  }

  /** The cache must be empty. */
  raiseCosts(costOf: (sizeClass: SizeClass) => number): void {
    const { byIndex, indexBySize } = this.geometry;
    byIndex.forEach((sizeClass: SizeClass, index: number): void => {
      const cost = sizeClass.size > this.pageSize ? Infinity : Math.ceil(costOf(sizeClass));
      this.cost[index] = Math.max(this.cost[index], Math.min(2 * Limit.Budget, cost));
    });
    indexBySize.forEach((index: number, units: number): void => {
      this.ready[Lookup.Start + units] = (this.cost[index] << Lookup.CostShift) | index;
    });
  }

  entryRecord(entry: EntryIndex): number {
    return (this.entries + Math.imul(entry, Entry.Words)) | 0;
  }

  pageRecord(page: PageIndex): number {
    return (this.pageRecords + Math.imul(page, Page.Words)) | 0;
  }

  /** Also the class's lock, which is its first word. */
  classRecord(sizeClass: SizeClass): number {
    return this.layout.classes + sizeClass.index * Class.Words;
  }

  /** Also the scope's lock. */
  scopeRecord(scope: ScopeIndex): number {
    return this.layout.scopes + scope * ScopeRow.Words;
  }

  pageOf(location: Location): PageIndex {
    return location >> this.locationShift;
  }

  offsetInPage(location: Location): number {
    return (location << 4) & (this.pageSize - 1);
  }

  zspageOf(page: PageIndex): PageIndex {
    return this.words[this.pageRecord(page) + Page.Owner] >>> Owner.Shift;
  }

  /** The class of a page, or `undefined` if it is free. Stable only under that class's lock. */
  classOfPage(page: PageIndex): SizeClass | undefined {
    const owner = this.words[this.pageRecord(page) + Page.Owner];
    return owner === 0 ? undefined : this.geometry.byIndex[owner & Owner.ClassMask];
  }

  /** `word` is a size, with or without its flags. */
  classOfSize(word: number): SizeClass {
    return this.geometry.byIndex[this.classIndexOf(word)];
  }

  classIndexOf(word: number): number {
    const size = word & Size.Mask;
    return size <= this.pageSize ? this.indexBySize[(size + 15) >> 4] : this.#largeClassOf(word).index;
  }

  #largeClassOf(word: number): SizeClass {
    const { large, whole } = this.geometry;
    const range = word & Size.Whole ? undefined : large.find(({ upTo }) => (word & Size.Mask) <= upTo);
    return range?.sizeClass ?? (whole as SizeClass);
  }
}
