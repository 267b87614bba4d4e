import { finishAccess, pinnedSize, tryAccess } from '../heap/access/read-write.js';
import { copyOut, firstPart } from '../heap/access/copy.js';
import { type Heap, type Mapping, type Pin, Window } from '../heap/heap.js';
import { map } from '../heap/access/mappings.js';
import { draft, end, exists, publish } from '../heap/handles/objects.js';
import { locate, pin, Pinned, unpin } from '../heap/access/pins.js';
import { leave } from '../heap/access/with-mapped.js';
import { handleOf, hasHandle } from '../layout/handle.js';
import { Entry, Header, Moving, Size, State } from '../layout/words.js';
import { loadOnce } from '../platform/order.js';
import { slicerOf, type Utf8Slicer } from '../platform/text.js';
import type { Reservation } from './space.js';

/** An object's number, from 1 to `maxObjects`, by which a structure can index tables of its own. 0 is none. */
export type ObjectNumber = number;

/** Where a pinned object lies. */
export type Location = number;

export interface DirectView {
  location: Location;
  view: DataView;
  start: number;
  size: number;
  /** How many of its bytes, up to a page, lie together from `start` of `view`. */
  contiguous: number;
}

export interface Loan {
  readonly view: Uint8Array;
}

/** An object's generation has these bits, and leaves the others of a word to the structure. */
export const enum Generation {
  Mask = State.GenerationMask,
  Shift = State.GenerationShift,
}

/**
 * A structure's objects. This runs inside a call.
 *
 *   Space.reserve ─► draft ─► publish ─► end
 *                   └────► discard
 *
 * The pool frees a dead thread's drafts and takes away its pins. A published object is the structure's to account
 * for, so publish and end only under a lock whose repair can find an object that is live and not linked.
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
   * A copy of `bytes` that only this thread can see, straight after `Space.reserve` of that size. It is 0 in the rare case
   * that a thread in need has taken the memory in between: stock again.
   */
  draft(reservation: Reservation, bytes: Uint8Array): ObjectNumber {
    return draft(this.#heap, reservation, bytes);
  }

  discard(object: ObjectNumber): void {
    unpin(this.#heap, object, Pinned.Directly);
  }

  /** It also hands the thread's earlier stores to whoever pins the object. */
  publish(object: ObjectNumber): void {
    publish(this.#heap, object);
  }

  /** Does nothing unless the object is live, in this generation. Pins keep its bytes until they go. `isCommit` sets `call.committed`. */
  end(object: ObjectNumber, generation: number, isCommit: boolean = false): void {
    end(this.#heap, object, generation, isCommit);
  }

  /** Of a draft, or of an object that a pin or a lock keeps. It comes round again after 2^20 objects. */
  generationOf(object: ObjectNumber): number {
    return this.#heap.words[this.#heap.entryRecord(object) + Entry.State] & State.GenerationMask;
  }

  /** Whether `object` is the first of 32 numbers that are all unused. Only a hint. */
  startsGap(object: ObjectNumber): boolean {
    return (object & 31) === 0 && this.#heap.freeEntries.block(object >> 5) === -1;
  }

  /** Of a draft, or of an object that a pin or a lock keeps. */
  sizeOf(object: ObjectNumber): number {
    return pinnedSize(this.#heap, object);
  }

  /** It pairs with `publish`. */
  isLive(object: ObjectNumber, generation: number): boolean {
    return object >>> 0 <= this.#heap.maxObjects && exists(this.#heap, object, generation);
  }

  /** The generation of a live object, or `undefined`. It pairs with `publish`. */
  liveGeneration(object: ObjectNumber): number | undefined {
    const state = Atomics.load(this.#heap.words, this.#heap.entryRecord(object) + Entry.State);
    return hasHandle(state) ? state & State.GenerationMask : undefined;
  }

  /** Keeps a live object whole and in place, or returns 0. A thread has one pin at a time, and none between calls. */
  pin(object: ObjectNumber, generation: number): Pin {
    return pin(this.#heap, object, generation);
  }

  unpin(object: ObjectNumber, held: Pin): void {
    unpin(this.#heap, object, held);
  }

  /** As `pin`, in a call guard of its own: for a measured path that reads one object after `ThreadContext.enter`, with no `call`. */
  pinOutsideCall(object: ObjectNumber, generation: number): Pin {
    return tryAccess(this.#heap, object, generation);
  }

  unpinOutsideCall(object: ObjectNumber, held: Pin): void {
    finishAccess(this.#heap, object, held);
  }

  /**
   * Keeps a live object's bytes in place for a user's code, or returns `undefined` if the thread has too many loans.
   * Unlike all else here, this and `takeBack` run between calls.
   */
  lend(object: ObjectNumber, generation: number): Loan | undefined {
    const heap = this.#heap;
    return heap.mappingCount < heap.settings.maxMappings ? map(heap, handleOf(object, generation), false) : undefined;
  }

  /** It does nothing after the thread's last `detach`. */
  takeBack(loan: Loan): void {
    leave(this.#heap, loan as Mapping);
  }

  locationOf(pinned: ObjectNumber): Location {
    return locate(this.#heap, pinned);
  }

  /** Where an object lay a moment ago, with no pin. It is good only for `touch`. */
  guessLocation(object: ObjectNumber): Location {
    return this.#heap.words[this.#heap.entryRecord(object) + Entry.Location] & Moving.LocationMask;
  }

  /** Starts the loads that pinning `object` and reading at `place` will need. The caller keeps the result somewhere. */
  touch(object: ObjectNumber, location: Location): number {
    const heap = this.#heap;
    const window = heap.windows[location >> Window.Shift];
    const start = (location & Window.Mask) << 4;
    return window[start] ^ window[Math.min(start + 64, window.length - 1)] ^ heap.words[heap.entryRecord(object)];
  }

  /**
   * Drops from `objects`, which a lock keeps alive, some whose first `bytes` fail `test`. Returns the others, among them all
   * that pass. It takes no pins, and its loads overlap, so it is several times as fast as a look at each. `test` may be
   * shown stale bytes, but then its verdicts are not used.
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
    // The store keeps that loop from being optimized away.
    this.#directView.size = sum;
    const left: ObjectNumber[] = [];
    for (let i = 0; i < objects.length; i++) {
      const location = locations[i];
      const isInPage = ((location << 4) & (pageSize - 1)) + bytes <= pageSize;
      if (!isInPage || test(this.#views[location >> Window.Shift], (location & Window.Mask) << 4, argument))
        left.push(objects[i]);
    }
    // A read-modify-write, so that no processor lets the reads above come after it.
    return Atomics.add(words, Header.Moves, 0) === moves ? left : objects;
  }

  copyOut(location: Location, offset: number, length: number, target: Uint8Array, at: number): void {
    copyOut(this.#heap, location, offset, length, target, at);
  }

  /** Where a pinned object can be read in place. The result is good until the next call of this. */
  directView(pinned: ObjectNumber): DirectView {
    const heap = this.#heap;
    const result = this.#directView;
    const at = (heap.entries + pinned * Entry.Words) | 0;
    const found = loadOnce(heap.words, (at + Entry.Location) | 0);
    const location = found > 0 ? found : locate(heap, pinned);
    const size = heap.words[(at + Entry.Size) | 0] & Size.Mask;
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

  /** Decodes UTF-8 that lies together in a pinned object, or returns `undefined` where that needs a private copy. */
  decode(location: Location, offset: number, length: number): string | undefined {
    const start = ((location & Window.Mask) << 4) + offset;
    return this.#slicers[location >> Window.Shift]?.utf8Slice(start, start + length);
  }
}
