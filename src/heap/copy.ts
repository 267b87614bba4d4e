/** Copies bytes into, out of and between slots. The caller keeps each slot in place, by a pin or a lock. */
import { type Location, Page } from '../layout/words.js';
import { type Heap, Window } from './heap.js';

/**
 * V8 copies shared memory a word at a time if both sides are equally aligned, and otherwise a byte
 * at a time, seven times slower. From this length on, a detour through private memory pays.
 */
const DETOUR_FROM = 160;

const detourBuffer = new ArrayBuffer(65536 + 8);
const detour = new Uint8Array(detourBuffer);

/** The slot's start in its window. */
function startOf(location: Location): number {
  return (location & Window.Mask) << 4;
}

/** How many of a slot's first `size` bytes lie together. The rest are at `restOf`. */
export function firstPart(heap: Heap, location: Location, size: number): number {
  const room = heap.pageSize - heap.offsetInPage(location);
  if (size <= room) return size;
  const page = heap.pageOf(location);
  return heap.words[heap.pageRecord(page) + Page.Next] === page + 1 ? size : room;
}

function restOf(heap: Heap, location: Location): Location {
  return heap.words[heap.pageRecord(heap.pageOf(location)) + Page.Next] << heap.locationShift;
}

export function viewAt(heap: Heap, location: Location, offset: number, length: number): Uint8Array {
  return new Uint8Array(heap.buffer, heap.layout.pageZeroByte + location * 16 + offset, length);
}

/** Copies all of `source` to `offset` of the slot. */
export function copyIn(heap: Heap, location: Location, offset: number, source: Uint8Array): void {
  const { length } = source;
  const bytes = length < DETOUR_FROM || ((source.byteOffset ^ offset) & 7) === 0 ? source : realigned(source, offset);
  const first = firstPart(heap, location, offset + length);
  if (first === offset + length) heap.windows[location >> Window.Shift].set(bytes, startOf(location) + offset);
  else scatter(heap, location, offset, bytes, first);
}

/** The same bytes, aligned as `offset` is. They are good until the next call. */
function realigned(source: Uint8Array, offset: number): Uint8Array {
  detour.set(source, offset & 7);
  return new Uint8Array(detourBuffer, offset & 7, source.length);
}

function scatter(heap: Heap, location: Location, offset: number, bytes: Uint8Array, first: number): void {
  const split = Math.max(0, first - offset);
  const [head, tail] = [bytes.subarray(0, split), bytes.subarray(split)];
  const headTarget = viewAt(heap, location, first - split, split);
  const tailTarget = viewAt(heap, restOf(heap, location), offset + split - first, tail.length);
  // Two like calls from one frame: the stack has room for both or for neither, so no write is left half done.
  headTarget.set(head);
  tailTarget.set(tail);
}

/** Copies `length` bytes from `offset` of the slot to `target[at]`. */
export function copyOut(
  heap: Heap,
  location: Location,
  offset: number,
  length: number,
  target: Uint8Array,
  at: number,
): void {
  const first = firstPart(heap, location, offset + length);
  if (first === offset + length) {
    fetch(heap, location, offset, length, target, at);
  } else if (offset >= first) {
    fetch(heap, restOf(heap, location), offset - first, length, target, at);
  } else {
    fetch(heap, location, offset, first - offset, target, at);
    fetch(heap, restOf(heap, location), 0, offset + length - first, target, at + first - offset);
  }
}

function fetch(heap: Heap, location: Location, offset: number, length: number, target: Uint8Array, at: number): void {
  if (length >= DETOUR_FROM && (((target.byteOffset + at) ^ offset) & 7) !== 0) {
    target.set(realigned(viewAt(heap, location, offset, length), offset), at);
  } else {
    target.set(viewAt(heap, location, offset, length), at);
  }
}

export function zero(heap: Heap, location: Location, size: number): void {
  const first = firstPart(heap, location, size);
  viewAt(heap, location, 0, first).fill(0);
  if (first < size) viewAt(heap, restOf(heap, location), 0, size - first).fill(0);
}

export function copySlot(heap: Heap, from: Location, to: Location, size: number): void {
  const first = firstPart(heap, from, size);
  copyIn(heap, to, 0, viewAt(heap, from, 0, first));
  if (first < size) copyIn(heap, to, first, viewAt(heap, restOf(heap, from), 0, size - first));
}
