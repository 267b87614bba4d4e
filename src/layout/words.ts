/**
 * Names every shared word of a pool, and computes where each table lies. `docs/architecture.md` has the picture.
 *
 * Glossary:
 * - page: `pageSize` bytes of object memory. Pages are numbered from 1, so that 0 is "none".
 * - zspage: a chain of pages cut into the equal slots of one class, named by its first page.
 * - entry: a row of the handle table, numbered from 1. A handle is an entry and its generation.
 * - location: a slot's page and its offset there, counted together in 16-byte units.
 * - slot: the space for one object in a zspage. "Slot" alone always means this.
 * - thread slot: a row of the thread table, numbered from 1. Each attached thread holds one.
 * - owner word: the word of a thread slot that says which thread holds it, and whether that thread is dead.
 * - thread cache: the entries and slots that a thread keeps for its next allocations.
 * - ready entry: an entry in a thread cache that has a slot. A spare entry is one that has none yet.
 * - size word: the word of an entry that holds its object's size and flags. `size-word.ts` has its forms.
 * - draft: an object that its thread is still filling, and that has no handle yet.
 * - pin: a thread's hold on an object, which keeps the object from being moved or reused.
 * - pinned-only object: an object with no handle, which lasts only while it is pinned.
 * - extension region: the part of the buffer where a structure built on the pool, such as a cache, has its own words.
 * - authoritative word: one that is valid wherever a thread dies. All others, the derived words, can be rebuilt from these.
 * - commit: the one store to an authoritative word that makes an operation take effect.
 * - repair: rebuilding the derived words that one lock guards, after its holder died or threw.
 * - recovery: freeing all that a dead thread, or a call that threw, still holds: pins, drafts and its thread cache.
 * - alert: a bit in the header that makes every thread's next call leave the fast path.
 * - hint: a word that may be stale or wrong without harm, so it needs neither a lock nor a repair.
 *
 * The offsets are `const enum`s because the compiler writes their values into the code, while V8
 * would load an imported constant at each use.
 */
import { roundUp } from '../arguments.js';
import type { Settings } from './options.js';

type Flavour<Name> = number & { readonly flavour?: Name };
export type PageIndex = Flavour<'page'>;
export type EntryIndex = Flavour<'entry'>;
export type Location = Flavour<'location'>;
export type ScopeIndex = Flavour<'scope'>;
export type ThreadSlot = Flavour<'thread slot'>;

export const MAGIC: number = 0x7a736d61;
/** Raise this with every change to the meaning of a shared word, the cache's included. */
export const LAYOUT_VERSION: number = 4;

export const enum Header {
  Magic,
  Version,
  IdLow,
  IdHigh,
  FirstGeneration,
  Pages,
  PageSize,
  ChainSize,
  MaxObjects,
  MaxThreads,
  MaxMappings,
  LockTimeoutMs,
  /** The size of the extension region, which a structure built on the pool may use, in units of 64 bytes. */
  RegionLines,
  NameLength,
  MaxObjectSize,
  /** The number of rows in the scope table. If it is 0, there is no member table either. */
  MaxScopes,
  /** `Alert` bits. Every call reads this word. */
  Alert = 16,
  /** The highest thread slot that was ever taken. */
  ThreadSlotTop,
  /** Counts recoveries, so that a structure in the extension region can tell when to look at its own locks. */
  Recoveries,
  /** Whether any thread has ever taken slots from another's cache. */
  SlotsStolen,
  /** A clock that the compactor advances when it gives memory back to the system. Freed pages are stamped with it. */
  Tick,
  PageLock = 48,
  /** Authoritative: no page above this was ever used. */
  PageTop,
  PagesUsed,
  PagesUsedMax,
  /** The number of pages that compaction has freed. It takes two words. */
  PagesCompacted,
  /** The number of free pages whose memory has not been given back to the system. */
  PagesResident = PagesCompacted + 2,
  /** Hints: the `Stage` that incremental compaction has reached, and the last entry that it has swept. */
  SliceStage = 64,
  SliceCursor,
  /** Counts moves. It rises after a move is committed and before the object's old slot is freed. */
  Moves,
  EntryLock = 80,
  /** Authoritative: no entry above this was ever used. */
  EntryTop,
  EntriesTaken,
  ScopeLock = 112,
  /** Authoritative: no scope above this was ever used. */
  ScopeTop,
  /** The head of the list of unused scope rows below `ScopeTop`. */
  FreeScope,
  /** Named memory only: counts the threads that have attached, so that each locks a byte of its own in the file. */
  LivenessIds = 128,
  /** Named memory only: a write to it through the file wakes the threads that wait without blocking. Nobody reads it. */
  WakeUp,
  /** One UTF-16 unit to a word, for up to `MAX_NAME_LENGTH` of them. */
  Name = 144,
  /** Named memory only: its kind and its options, as JSON that ends in a zero byte. See `named/inspect.ts`. */
  Description = 400,
  Words = 592,
}

export const enum Alert {
  Destroyed = 1,
  FewHandles = 2,
  /**
   * A thread is taking, or has taken, the slots out of all thread caches. No thread caches slots until this is cleared.
   */
  NoCaching = 4,
  /** A whole search for cached slots has run while `NoCaching` was set, so another search would find none. */
  Swept = 8,
  /** These bits hold the thread slot of the last thread to begin such a search. Only that thread may set `Swept`. */
  SweeperShift = 12,
  SweeperMask = 0x3ff000,
}

/** The words of a size class's record. All but the lock are derived. */
export const enum Class {
  Lock,
  Zspages,
  /** The number of slots that an entry points at, whether that entry is live or in a thread cache. */
  SlotsTaken,
  /** How many zspages are on the `Draining` list. */
  Draining,
  /** The first zspage of each `List`. */
  Lists,
  Words = 32,
}

/** Lists 0 to 10 are the fullness groups. */
export const enum List {
  Full = 10,
  /** The zspages that compaction is emptying. */
  Draining = 11,
  Count = 12,
}

/** The words of a row of the thread table. */
export const enum Thread {
  /** Authoritative: the owner word, which has 64 bits. `sync/thread-table.ts` describes it. */
  Ownership = 0,
  /**
   * One more than the generation of the holder that the next five words describe, or 0 before the first has written
   * them.
   */
  Described = 2,
  Fingerprint,
  Epoch,
  NodeThreadId,
  TokenLow,
  TokenHigh,
  /**
   * A thread writes here through one buffer object and reads through another, to learn whether they share their memory.
   */
  Echo,
  /** How much of the thread's pin list is in use. */
  PinCount,
  Words = 16,
}

/** A page's record. The words from `Used` on describe a zspage, and count in its first page only. */
export const enum Page {
  /** Authoritative: `zspage << Owner.Shift | class`, or 0 for a free page. */
  Owner,
  /** Authoritative: the next page of the chain. */
  Next,
  /** The offset of the first slot that starts in this page. */
  FirstSlot,
  /**
   * In a zspage: how many slots are taken. In a free page it is a hint: one more than the `Tick` at which the page was
   * freed, or 0 if its memory is not resident.
   */
  Used,
  List,
  Before,
  After,
  /** In every page: how many pages of the chain, from this one on, are known to be adjacent. */
  Run,
  Words = 8,
}

export const enum Owner {
  Shift = 9,
  ClassMask = 511,
}

export const enum Entry {
  /** Authoritative: see `State`. */
  State,
  /** Authoritative: the location, or 0 for none. Changes only under the lock of the slot's class. See also `maintenance/steal.ts`. */
  Location,
  /**
   * The size that was asked for, and `Size` flags. In a thread cache it holds the next cached entry instead, with its
   * bits inverted so that it is negative.
   */
  Size,
  Words,
}

/**
 * The marks in an entry's size word, which `size-word.ts` describes. Either makes the word larger than a page, so one
 * comparison in the fast path of `free` catches large objects and both marks.
 */
export const enum Size {
  /** This bit says that the object was made in a scope, and may still be a member. It is above the largest slot's size. */
  Scoped = 0x100000,
  /** This is added to the size of an object that has whole pages to itself, whatever class its size belongs to. */
  Whole = 0x200000,
}

/** A scope's record. */
export const enum ScopeRow {
  /** Guards `First`, the closing, and the `Member` rows that name this scope. */
  Lock,
  /** Authoritative: the thread slot of the scope's owner, or 0 for an unused row. */
  Owner,
  /** Tells the owner from a later thread that holds the same thread slot. */
  Token,
  /** Authoritative: how often the row was opened. */
  Serial,
  /** Authoritative: the serial while the scope is open, and else 0. */
  Open,
  First,
  NextFree,
  Words = 8,
}

/**
 * A row of the member table, which links each entry into its scope. A pool that opens no scope never touches this
 * table.
 */
export const enum Member {
  /** Authoritative: the scope, or 0. An entry is not used again until this is 0. */
  Scope,
  Before,
  After,
  Words,
}

/** The top bit of `Entry.Location` is set while compaction is examining or copying the object. */
export const enum Moving {
  Flag = -0x80000000,
  LocationMask = 0x7fffffff,
}

/** The state word: 20 bits of generation, 2 of status and 10 for a thread slot. */
export const enum State {
  ThreadSlotMask = 0x3ff,
  StatusMask = 0xc00,
  /**
   * The entry has no object. The thread slot, if any, names the thread that keeps the entry for its next allocations.
   */
  Idle = 0,
  /** The entry has an object. The thread slot, if any, names a thread that pins it. */
  Live = 0x400,
  /** As `Live`, and further threads may pin the object through their pin lists. */
  Listed = 0x800,
  /** The object has no handle, and lasts while it is pinned. It was freed while in use, or is not yet published. */
  PinnedOnly = Live | Listed,
  GenerationShift = 12,
  GenerationStep = 0x1000,
  GenerationMask = -0x1000,
}

/** Where each table starts: in words, unless the name says bytes. */
export interface Layout {
  readonly classes: number;
  readonly threads: number;
  readonly pinLists: number;
  readonly pinListWords: number;
  readonly pageRecords: number;
  readonly slotBits: number;
  readonly slotWordsPerPage: number;
  /** The levels of the two sets of free indexes, widest first. */
  readonly freePages: readonly number[];
  readonly freeEntries: readonly number[];
  /** The start of the `RunTree`, and the number of its leaves, which is 0 if no object can exceed a page. */
  readonly runs: number;
  readonly runLeaves: number;
  readonly entries: number;
  readonly scopes: number;
  readonly maxScopes: number;
  readonly members: number;
  readonly words: number;
  readonly regionByte: number;
  readonly regionBytes: number;
  /** Where page 0 would start. */
  readonly pageZeroByte: number;
  readonly totalBytes: number;
}

export function layoutOf(settings: Settings, classCount: number, regionBytes: number, maxScopes: number): Layout {
  const pages = settings.capacity / settings.pageSize;
  let end = 0;
  // Each table starts on its own pair of cache lines.
  const table = (words: number): number => {
    const start = end;
    end = roundUp(start + words, 32);
    return start | 0;
  };
  const bitLevels = (bits: number): number[] => {
    const words = Math.ceil(bits / 32);
    return words === 1 ? [table(1)] : [table(words), ...bitLevels(words)];
  };
  // A thread can pin one object more than it has mapped, for the length of a call.
  const pinListWords = roundUp(settings.maxMappings + 1, 16) | 0;
  const slotWordsPerPage = settings.pageSize >> 10;
  const runLeaves = settings.maxObjectSize > settings.pageSize ? 1 << (32 - Math.clz32(pages >> 5)) : 0;
  table(Header.Words);
  const tables = {
    classes: table(classCount * Class.Words),
    threads: table((settings.maxThreads + 1) * Thread.Words),
    pinLists: table((settings.maxThreads + 1) * pinListWords),
    pageRecords: table((pages + 1) * Page.Words),
    slotBits: table((pages + 1) * slotWordsPerPage),
    freePages: bitLevels(pages + 1),
    freeEntries: bitLevels(settings.maxObjects + 1),
    runs: table(2 * runLeaves * 3),
    entries: table((settings.maxObjects + 1) * Entry.Words),
    scopes: table(maxScopes && (maxScopes + 1) * ScopeRow.Words),
  };
  // The member table gets a typed array of its own. Otherwise word indexes in the largest pools would not fit in 31
  // bits.
  const members = end;
  const regionByte = 4 * roundUp(end + (maxScopes && (settings.maxObjects + 1) * Member.Words), 32);
  const firstPageByte = roundUp(regionByte + regionBytes, settings.pageSize);
  return {
    ...tables,
    pinListWords,
    slotWordsPerPage,
    runLeaves,
    maxScopes,
    members,
    words: end,
    regionByte,
    regionBytes,
    pageZeroByte: firstPageByte - settings.pageSize,
    totalBytes: firstPageByte + settings.capacity,
  };
}
