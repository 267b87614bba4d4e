/** Makes, reads and frees the pool objects in which a structure keeps its data. */
import { finishAccess, pinnedSize, tryAccess } from '../heap/access/read-write.js';
import { copyOut, firstPart } from '../heap/access/copy.js';
import type { Mapping, Pin } from '../heap/access/mapping-table.js';
import { type Heap, Window } from '../heap/heap.js';
import { map } from '../heap/access/mappings.js';
import { draft, exists, freeObject, publish } from '../heap/handles/objects.js';
import { locate, pin, Pinned, unpin } from '../heap/access/pins.js';
import { endMappingUse } from '../heap/access/with-mapped.js';
import { handleOf, hasHandle } from '../layout/handle.js';
import { sizeOfWord } from '../layout/size-word.js';
import { Entry, Header, Moving, State } from '../layout/words.js';
import { loadOnce } from '../platform/order.js';
import { slicerOf, type Utf8Slicer } from '../platform/text.js';
import type { Reservation } from './space.js';

/** An object's number, from 1 to `maxObjects`, by which a structure can index tables of its own. 0 means none. */
export type ObjectNumber = number;

/** The address of an object's first byte, in units of 16 bytes. It stays right while the object is pinned. */
export type Location = number;

/** Where the bytes of a pinned object can be read with no copy. */
export interface DirectView {
  location: Location;
  view: DataView;
  start: number;
  size: number;
  /** How many of the object's bytes, up to a page, are contiguous from `start` of `view`. */
  contiguous: number;
}

/** An object's bytes, lent to the user's code. */
export interface Loan {
  readonly view: Uint8Array;
}

/**
 * A generation tells the objects apart that have had one number. It takes the bits of `Mask`, so a structure can keep
 * flags of its own in the other bits of the same word.
 */
export const enum Generation {
  Mask = State.GenerationMask,
  Shift = State.GenerationShift,
}

/**
 * A structure's objects. These methods run inside `ThreadContext.call`, unless they say otherwise.
 *
 *   Space.reserve ─► draft ─► publish ─► free
 *                      └────► discard
 *
 * A draft is an object that has its bytes, and that only its own thread can see. The pool frees a dead thread's drafts
 * and removes its pins. A published object is the structure's to account for, so publish and free only under a lock
 * whose repair can find an object that is live but not linked into the structure.
 */
export class Objects {
  readonly #heap: Heap;
  readonly #views: readonly DataView[];
  readonly #slicers: readonly (Utf8Slicer | undefined)[];
  readonly #directView: DirectView;
  #locations: Int32Array = new Int32Array(0);

  constructor(heap: Heap) {
    this.#heap = heap;
    this.#views = heap.windows.map(({ byteOffset, length }) => new DataView(heap.buffer, byteOffset, length));
    this.#slicers = heap.windows.map(slicerOf);
    this.#directView = { location: 0, view: this.#views[0], start: 0, size: 0, contiguous: 0 };
  }

  /** No object has ever had a higher number. */
  get top(): ObjectNumber {
    return loadOnce(this.#heap.words, Header.EntryTop);
  }

  /**
   * Copies `bytes` into a new draft. Call it straight after `Space.reserve` of that size. It returns 0 in the rare case
   * that a thread short of memory has taken the reserved slot in between, and the caller then reserves again.
   */
  draft(reservation: Reservation, bytes: Uint8Array): ObjectNumber {
    return draft(this.#heap, reservation, bytes);
  }

  /** Frees a draft that will not be published. */
  discard(object: ObjectNumber): void {
    unpin(this.#heap, object, Pinned.Directly);
  }

  /** Makes a draft live. Whoever pins the object afterwards also sees this thread's earlier stores. */
  publish(object: ObjectNumber): void {
    publish(this.#heap, object);
  }

  /**
   * Frees the object if it is live in this generation, and otherwise does nothing. Its bytes last until its pins are
   * gone. With `isCommit`, the store that frees it also sets `currentCall.committed`.
   */
  free(object: ObjectNumber, generation: number, isCommit: boolean = false): void {
    freeObject(this.#heap, object, generation, isCommit);
  }

  /** The generation of a draft, or of an object that a pin or a lock keeps alive. It wraps after 2^20 objects. */
  generationOf(object: ObjectNumber): number {
    return this.#heap.words[this.#heap.entryRecord(object) + Entry.State] & State.GenerationMask;
  }

  /** Whether `object` is the first of 32 numbers that are all unused, which a scan may skip. It is only a hint. */
  startsGap(object: ObjectNumber): boolean {
    return (object & 31) === 0 && this.#heap.freeEntries.block(object >> 5) === -1;
  }

  /** The size of a draft, or of an object that a pin or a lock keeps alive. */
  sizeOf(object: ObjectNumber): number {
    return pinnedSize(this.#heap, object);
  }

  /** Whether the object is live in this generation. Its atomic load pairs with the store in `publish`. */
  isLive(object: ObjectNumber, generation: number): boolean {
    return object >>> 0 <= this.#heap.maxObjects && exists(this.#heap, object, generation);
  }

  /** The generation of a live object, or `undefined`. Its atomic load pairs with the store in `publish`. */
  liveGeneration(object: ObjectNumber): number | undefined {
    const state = Atomics.load(this.#heap.words, this.#heap.entryRecord(object) + Entry.State);
    return hasHandle(state) ? state & State.GenerationMask : undefined;
  }

  /**
   * Keeps a live object from being moved or reused, or returns 0 if it is not live. A thread has one pin at a time, and
   * none between calls.
   */
  pin(object: ObjectNumber, generation: number): Pin {
    return pin(this.#heap, object, generation);
  }

  unpin(object: ObjectNumber, held: Pin): void {
    unpin(this.#heap, object, held);
  }

  /**
   * As `pin`, but with a call guard of its own. It is for a hot path that reads one object after `ThreadContext.enter`,
   * and avoids the cost of `ThreadContext.call`.
   */
  pinOutsideCall(object: ObjectNumber, generation: number): Pin {
    return tryAccess(this.#heap, object, generation);
  }

  unpinOutsideCall(object: ObjectNumber, held: Pin): void {
    finishAccess(this.#heap, object, held);
  }

  /**
   * Maps a live object for the user's code to read, or returns `undefined` if the thread has `maxMappings` loans
   * already. This and `takeBack` run between calls, not inside one.
   */
  lend(object: ObjectNumber, generation: number): Loan | undefined {
    const heap = this.#heap;
    return heap.mappings.count < heap.settings.maxMappings ? map(heap, handleOf(object, generation), false) : undefined;
  }

  /** Ends a loan. It does nothing after the thread's last `detach`, which has ended them all. */
  takeBack(loan: Loan): void {
    endMappingUse(this.#heap, loan as Mapping);
  }

  locationOf(pinned: ObjectNumber): Location {
    return locate(this.#heap, pinned);
  }

  /** Where an object lay a moment ago. It takes no pin, so the result is good only for `touch`. */
  guessLocation(object: ObjectNumber): Location {
    return this.#heap.words[this.#heap.entryRecord(object) + Entry.Location] & Moving.LocationMask;
  }

  /**
   * Prefetches what pinning `object` and reading at `location` will need. The caller must store the result somewhere,
   * or the compiler drops the loads.
   */
  touch(object: ObjectNumber, location: Location): number {
    const heap = this.#heap;
    const window = heap.windows[location >> Window.Shift];
    const start = (location & Window.Mask) << 4;
    return window[start] ^ window[Math.min(start + 64, window.length - 1)] ^ heap.words[heap.entryRecord(object)];
  }

  /**
   * Returns `objects` without some of those whose first `bytes` fail `test`. Every object that passes is in the result.
   * The caller holds a lock that keeps the objects alive.
   *
   * It takes no pins, and its cache misses overlap, so it is several times as fast as reading each object in turn. If
   * compaction moves an object meanwhile, `test` may be shown stale bytes, and then nothing is dropped.
   */
  prefilter<A>(
    objects: ObjectNumber[],
    bytes: number,
    test: (view: DataView, start: number, argument: A) => boolean,
    argument: A,
  ): ObjectNumber[] {
    const { words, entries, windows, pageSize } = this.#heap;
    const moves = Atomics.load(words, Header.Moves);
    if (this.#locations.length < objects.length) this.#locations = new Int32Array(2 * objects.length);
    const locations = this.#locations;
    let sum = 0;
    for (let i = 0; i < objects.length; i++) {
      locations[i] = loadOnce(words, (entries + objects[i] * Entry.Words + Entry.Location) | 0) & Moving.LocationMask;
    }
    for (let i = 0; i < objects.length; i++)
      sum ^= windows[locations[i] >> Window.Shift][(locations[i] & Window.Mask) << 4];
    // That loop only prefetches. Storing its sum keeps the compiler from dropping it.
    this.#directView.size = sum;
    const kept: ObjectNumber[] = [];
    for (let i = 0; i < objects.length; i++) {
      const location = locations[i];
      const isInPage = ((location << 4) & (pageSize - 1)) + bytes <= pageSize;
      if (!isInPage || test(this.#views[location >> Window.Shift], (location & Window.Mask) << 4, argument))
        kept.push(objects[i]);
    }
    // This is a read-modify-write, so that no processor lets the reads above come after it.
    return Atomics.add(words, Header.Moves, 0) === moves ? kept : objects;
  }

  copyOut(location: Location, offset: number, length: number, target: Uint8Array, at: number): void {
    copyOut(this.#heap, location, offset, length, target, at);
  }

  /** Says where a pinned object can be read with no copy. The result is overwritten by the next call of this. */
  directView(pinned: ObjectNumber): DirectView {
    const heap = this.#heap;
    const result = this.#directView;
    const at = (heap.entries + pinned * Entry.Words) | 0;
    const found = loadOnce(heap.words, (at + Entry.Location) | 0);
    const location = found > 0 ? found : locate(heap, pinned);
    const size = sizeOfWord(heap.words[(at + Entry.Size) | 0]);
    const view = this.#views[location >> Window.Shift];
    if (result.view !== view) result.view = view;
    result.location = location;
    result.start = (location & Window.Mask) << 4;
    result.size = size;
    result.contiguous =
      ((location << 4) & (heap.pageSize - 1)) + size <= heap.pageSize
        ? size
        : firstPart(heap, location, Math.min(size, heap.pageSize));
    return result;
  }

  /** Decodes contiguous UTF-8 in a pinned object, or returns `undefined` on a runtime that needs a private copy. */
  decode(location: Location, offset: number, length: number): string | undefined {
    const start = ((location & Window.Mask) << 4) + offset;
    return this.#slicers[location >> Window.Shift]?.utf8Slice(start, start + length);
  }
}
