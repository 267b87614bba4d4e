/**
 * Where each word of a pool lies. `docs/architecture.md` has the picture.
 *
 * Glossary:
 * - page: `pageSize` bytes of object memory. Pages are numbered from 1, so that 0 is "none".
 * - zspage: a chain of pages cut into the equal slots of one class, named by its first page.
 * - entry: a row of the handle table, numbered from 1. A handle is an entry and its generation.
 * - location: a slot's page and its offset there, counted together in 16-byte units.
 * - seat: a row of the thread table, numbered from 1. ("Slot" always means room for an object.)
 * - truth: the words from which a repair rebuilds all others, which are called derived.
 *
 * The offsets are `const enum`s because the compiler writes their values into the code, while V8
 * would load an imported constant at each use.
 */
import { roundUp } from '../arguments.js';
import { MAX_NAME_LENGTH, type Settings } from './options.js';

type Flavour<Name> = number & { readonly flavour?: Name };
export type PageIndex = Flavour<'page'>;
export type EntryIndex = Flavour<'entry'>;
export type Location = Flavour<'location'>;
export type Seat = Flavour<'seat'>;

export const MAGIC: number = 0x7a736d61;
/** Raise this with every change to the meaning of a shared word, the cache's included. */
export const LAYOUT_VERSION: number = 2;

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
  /** The size of the annex, which a structure built on the pool may use, in units of 64 bytes. */
  AnnexLines,
  NameLength,
  /** `Alert` bits. Every call reads this word. */
  Alert = 16,
  /** The highest seat that was ever taken. */
  SeatTop,
  /** Counts recoveries, so that a structure in the annex can tell when to look at its own locks. */
  Recoveries,
  PageLock = 48,
  /** Truth: no page above this was ever used. */
  PageTop,
  PagesUsed,
  PagesUsedMax,
  /** 64 bits. */
  PagesCompacted,
  EntryLock = 80,
  /** Truth: no entry above this was ever used. */
  EntryTop,
  EntriesTaken,
  Name = 112,
}

export const enum Alert {
  Destroyed = 1,
  FewPages = 2,
  FewEntries = 4,
}

/** A class's record. All but the lock is derived. */
export const enum Class {
  Lock,
  Zspages,
  /** Slots that an entry points at, whether it is live or in a thread's cache. */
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

/** A seat's record. */
export const enum Thread {
  /** Truth, 64 bits: see `sync/claims.ts`. */
  Claim = 0,
  /** The generation of the claim that the next five words describe. */
  Described = 2,
  Fingerprint,
  Epoch,
  NodeThreadId,
  TokenLow,
  TokenHigh,
  /** Scratch, by which a thread tells two wrappers of one memory from two copies. */
  Echo,
  /** How much of the thread's pin list is in use. */
  PinCount,
  Words = 16,
}

/** A page's record. The words from `Used` on describe a zspage, and count in its first page only. */
export const enum Page {
  /** Truth: `zspage << Owner.Shift | class`, or 0 for a free page. */
  Owner,
  /** Truth: the next page of the chain. */
  Next,
  /** The offset of the first slot that starts in this page. */
  FirstSlot,
  Used,
  List,
  Before,
  After,
  Words = 8,
}

export const enum Owner {
  Shift = 9,
  ClassMask = 511,
}

export const enum Entry {
  /** Truth: see `State`. */
  State,
  /** Truth: the location, or 0 for none. Changes only under the lock of the slot's class. */
  Location,
  /** The size that was asked for. In a thread's cache: the next cached entry, inverted and so negative. */
  Size,
  Words,
}

/** The top bit of `Entry.Location`: a mover is looking at the object, or copying it. */
export const enum Moving {
  Flag = -0x80000000,
  LocationMask = 0x7fffffff,
}

/** The state word: 20 bits of generation, 2 of status and 10 for a seat. */
export const enum State {
  SeatMask = 0x3ff,
  StatusMask = 0xc00,
  /** No object. The seat, if any, is the thread that keeps this entry for its next allocations. */
  Idle = 0,
  /** An object. The seat, if any, pins it. */
  Live = 0x400,
  /** As `Live`, and other pins may stand in the threads' pin lists. */
  Listed = 0x800,
  /** An object with no handle, which lasts while it is pinned: freed in use, or not yet published. */
  Ghost = Live | Listed,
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
  readonly entries: number;
  readonly words: number;
  readonly annexByte: number;
  readonly annexBytes: number;
  /** Where page 0 would start. */
  readonly pageZeroByte: number;
  readonly totalBytes: number;
}

export function layoutOf(settings: Settings, classCount: number, annexBytes: number): Layout {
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
  // Beside its mappings, a thread pins one object for the length of a call.
  const pinListWords = roundUp(settings.maxMappings + 1, 16) | 0;
  const slotWordsPerPage = settings.pageSize >> 10;
  table(Header.Name + MAX_NAME_LENGTH);
  const tables = {
    classes: table(classCount * Class.Words),
    threads: table((settings.maxThreads + 1) * Thread.Words),
    pinLists: table((settings.maxThreads + 1) * pinListWords),
    pageRecords: table((pages + 1) * Page.Words),
    slotBits: table((pages + 1) * slotWordsPerPage),
    freePages: bitLevels(pages + 1),
    freeEntries: bitLevels(settings.maxObjects + 1),
    entries: table((settings.maxObjects + 1) * Entry.Words),
  };
  const firstPageByte = roundUp(end * 4 + annexBytes, settings.pageSize);
  return {
    ...tables,
    pinListWords,
    slotWordsPerPage,
    words: end,
    annexByte: end * 4,
    annexBytes,
    pageZeroByte: firstPageByte - settings.pageSize,
    totalBytes: firstPageByte + settings.capacity,
  };
}
