/**
 * One thread's access to a pool: its views of the buffer, and its private state. All of the thread's `Pool`s on one
 * buffer share it. Recovery needs nothing that is stored here, so a thread can die without telling anybody.
 * `layout/words.ts` defines the terms.
 */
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
  State,
} from '../layout/words.js';
import type { Settings } from '../layout/options.js';
import type { Geometry, SizeClass } from '../layout/size-classes.js';
import { idOf, type ThreadTable } from '../sync/thread-table.js';
import type { Locker } from '../sync/lock.js';
import type { Registration } from '../sync/thread-slots.js';
import { MappingTable } from './access/mapping-table.js';
import { CachePolicy, Limit, Lookup } from './handles/cache-policy.js';
import { SpareEntries } from './handles/spare-entries.js';
import { IndexSet } from './index-set.js';
import { CompactionDebt } from './pages/compaction-debt.js';
import { RunTree } from './pages/run-tree.js';

/** Node 20 allows no view larger than 4 GiB, so the pages are seen through windows of 2^26 locations, or 1 GiB. */
export const enum Window {
  Shift = 26,
  Mask = 0x3ffffff,
}

/**
 * Each group of changing state has one owner. Most groups are objects of their own. The others are flat fields, because
 * `malloc` and `free` use them, and a further load in those is measurable. Only the files named here may write them.
 *
 * | state                               | written by                                                                |
 * | ----------------------------------- | ------------------------------------------------------------------------- |
 * | `unfinished`, `committed`           | `call-guard.ts`; the paths that inline a guard; the body of a `guardCall` |
 * | `ready`, `cacheRoom`, `largestCost` | `handles/thread-cache.ts`, and its inlined copy in `fast-path.ts`         |
 * | `unconfirmed`                       | `handles/objects.ts`, and its inlined copy in `fast-path.ts`              |
 * | `lacksLivenessId`, `hasLeft`        | `pool/attachment.ts`; `pool/housekeeping.ts` clears the first             |
 * | `freesForRelease`                   | `maintenance/release.ts`                                                  |
 */
export class Heap implements Locker {
  readonly words: Int32Array;
  /** These two repeat fields of `layout`, which saves a load at each use. */
  readonly entries: number;
  readonly pageRecords: number;
  readonly maxObjects: number;
  readonly pageSize: number;
  /** One less than the page size. */
  readonly pageMask: number;
  readonly pageCount: number;
  /** A location shifted right by this much is its page. */
  readonly locationShift: number;
  readonly indexBySize: Uint16Array;
  readonly threadSlot: ThreadSlot;
  readonly id: number;
  /** Added to the state of an unpinned object, this gives that of an idle entry in this thread's cache. */
  readonly liveToIdle: number;

  /**
   * The number of call guards that are open. If it is not 0 when a call begins, then an exception cut an earlier call
   * short, or this thread came across a dead one. The thread then runs recovery first.
   */
  unfinished: number = 0;
  /** Whether the `guardCall` in progress has made its change. */
  committed: boolean = false;
  /** It is 1 while this thread has no liveness id, so that nobody could prove it dead. Each call tries to get one. */
  lacksLivenessId: number = 0;
  /** Whether the thread has given up its thread slot. */
  hasLeft: boolean = false;
  /** Whether the pool was destroyed when this thread let go of its named memory. `pool/housekeeping.ts` sets it. */
  wasDestroyed: boolean = false;
  /** The handle of a new object whose slot was stolen. If the call throws, recovery frees that object. */
  unconfirmed: number = 0;

  /**
   * The thread cache: for each class, the head of a list of entries that each have a slot. The `Lookup` table follows
   * in the same array, because each further array would cost the fast path its own bounds checks.
   */
  readonly ready: Int32Array;
  /** The cache's budget minus the costs of its slots. The cache is trimmed when this is negative. */
  cacheRoom: number = 0;
  /** The cost of the costliest slot that can be cached. With less room than this, `free` takes the slow path. */
  largestCost: number = 0;
  readonly cachePolicy: CachePolicy;
  readonly spares: SpareEntries;
  readonly mappings: MappingTable = new MappingTable();
  readonly compactionDebt: CompactionDebt = new CompactionDebt();
  /** While this is set, the pages that this thread frees can go back to the system at once. */
  freesForRelease: boolean = false;

  readonly buffer: ArrayBufferLike;
  /** Whether the engine knows that the buffer is shared, in which case its own copies are slow. */
  readonly isShared: boolean;
  /** A second view of the header, for its 64-bit words. */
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
    this.pageMask = this.pageSize - 1;
    this.pageCount = (settings.capacity / settings.pageSize) | 0;
    this.locationShift = 27 - Math.clz32(settings.pageSize);
    this.indexBySize = geometry.indexBySize;
    this.threadSlot = registration.threadSlot;
    this.id = idOf(registration.threadSlot, registration.generation);
    this.liveToIdle = State.GenerationStep - State.Live + registration.threadSlot;

    this.ready = new Int32Array(Lookup.Start + geometry.indexBySize.length);
    this.cachePolicy = new CachePolicy(plan, registration.threadSlot, this.ready);
    this.cacheRoom = this.cachePolicy.budget;
    this.largestCost = this.cachePolicy.largestCost;
    this.spares = new SpareEntries(this.cachePolicy.spareLimit, 2 * Limit.Batch);

    this.buffer = threads.words.buffer;
    this.counters = new BigInt64Array(this.buffer, 0, Header.Name / 2);
    this.isShared = this.buffer[Symbol.toStringTag] === 'SharedArrayBuffer';
    // Windows overlap by the largest slot, so that contiguous bytes never have to be split between two of them.
    const overlap = Math.max(...geometry.classes.map(({ size }: SizeClass): number => size));
    for (let start = layout.pageZeroByte; start < layout.totalBytes; start += 2 ** 30) {
      const length = Math.min(2 ** 30 + overlap, layout.totalBytes - start);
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
  }

  entryRecord(entry: EntryIndex): number {
    return (this.entries + Math.imul(entry, Entry.Words)) | 0;
  }

  pageRecord(page: PageIndex): number {
    return (this.pageRecords + Math.imul(page, Page.Words)) | 0;
  }

  /** The index of a class's record. Its first word is the class's lock, so this also names that lock. */
  classRecord(sizeClass: SizeClass): number {
    return this.layout.classes + sizeClass.index * Class.Words;
  }

  /** The index of a scope's record. Its first word is the scope's lock, so this also names that lock. */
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

  /** The class of a page, or `undefined` if it is free. The answer stays true only under that class's lock. */
  classOfPage(page: PageIndex): SizeClass | undefined {
    const owner = this.words[this.pageRecord(page) + Page.Owner];
    return owner === 0 ? undefined : this.geometry.byIndex[owner & Owner.ClassMask];
  }

  /** The class to which objects of this size belong. */
  classOfSize(size: number): SizeClass {
    return size <= this.pageSize ? this.geometry.byIndex[this.indexBySize[(size + 15) >> 4]] : this.#largeClassOf(size);
  }

  /** The class of the slot that an object with this size word has. */
  classOfWord(word: number): SizeClass {
    return this.geometry.byIndex[this.classIndexOf(word)];
  }

  classIndexOf(word: number): number {
    if (word >= Size.Whole) return (this.geometry.whole as SizeClass).index;
    const size = word & ~Size.Scoped;
    return size <= this.pageSize ? this.indexBySize[(size + 15) >> 4] : this.#largeClassOf(size).index;
  }

  #largeClassOf(size: number): SizeClass {
    const { large, whole } = this.geometry;
    return large.find(({ upTo }) => size <= upTo)?.sizeClass ?? (whole as SizeClass);
  }
}
