/** Copies bytes into, out of and between slots. The caller keeps each slot in place, by a pin or a lock. */
import { type Location, Page, type PageIndex } from '../../layout/words.js';
import { type Heap, Window } from '../heap.js';

/**
 * V8 copies shared memory a word at a time if both sides are equally aligned, and otherwise a byte
 * at a time, seven times slower. From this length on, a detour through private memory pays.
 */
const DETOUR_FROM = 160;

/** The largest page. */
const DETOUR_BYTES = 65536;

const detourBuffer = new ArrayBuffer(DETOUR_BYTES + 8);
const detour = new Uint8Array(detourBuffer);

/** The slot's start in its window. */
function startOf(location: Location): number {
  return (location & Window.Mask) << 4;
}

/** How many of a slot's first `size` bytes are contiguous in the buffer. */
export function firstPart(heap: Heap, location: Location, size: number): number {
  const space = heap.pageSize - heap.offsetInPage(location);
  if (size <= space) return size;
  const run = heap.words[heap.pageRecord(heap.pageOf(location)) + Page.Run];
  return Math.min(size, space + (adjacentPages(heap, heap.pageOf(location), run, size - space) - 1) * heap.pageSize);
}

/**
 * Counts the adjacent pages of a chain from `page`, starting with the `run` that its record knows of. It stops once the
 * pages after the first hold `wanted` bytes.
 */
function adjacentPages(heap: Heap, page: PageIndex, run: number, wanted: number): number {
  const { words } = heap;
  let count = run;
  while (
    (count - 1) * heap.pageSize < wanted &&
    words[heap.pageRecord(page + count - 1) + Page.Next] === page + count
  ) {
    count += words[heap.pageRecord(page + count) + Page.Run];
  }
  return count;
}

export function viewAt(heap: Heap, location: Location, offset: number, length: number): Uint8Array {
  return new Uint8Array(heap.buffer, heap.layout.pageZeroByte + location * 16 + offset, length);
}

/** Views of `length` bytes from `offset` of a slot, in order. */
function partsOf(heap: Heap, location: Location, offset: number, length: number): Uint8Array[] {
  const parts: Uint8Array[] = [];
  for (let part = location, start = 0, end = offset + length; ;) {
    const stop = start + firstPart(heap, part, end - start);
    const from = Math.max(start, offset);
    if (stop > from) parts.push(viewAt(heap, part, from - start, stop - from));
    if (stop === end) return parts;
    const lastPage = heap.pageOf(part + ((stop - start - 1) >> 4));
    part = heap.words[heap.pageRecord(lastPage) + Page.Next] << heap.locationShift;
    start = stop;
  }
}

/** Copies all of `source` to `offset` of the slot. */
export function copyIn(heap: Heap, location: Location, offset: number, source: Uint8Array): void {
  const { length } = source;
  const end = offset + length;
  if (end > heap.pageSize) return scatter(partsOf(heap, location, offset, length), source);
  const bytes = length < DETOUR_FROM || ((source.byteOffset ^ offset) & 7) === 0 ? source : realigned(source, offset);
  if (firstPart(heap, location, end) < end) return scatter(partsOf(heap, location, offset, length), bytes);
  heap.windows[location >> Window.Shift].set(bytes, startOf(location) + offset);
}

/** The same bytes, aligned as `offset` is. They are good until the next call. */
function realigned(source: Uint8Array, offset: number): Uint8Array {
  detour.set(source, offset & 7);
  return new Uint8Array(detourBuffer, offset & 7, source.length);
}

/**
 * Every copy here is the same call from the same frame. So the stack has room for all or for none, and an overflow
 * leaves no write half done.
 */
function scatter(parts: readonly Uint8Array[], source: Uint8Array): void {
  for (let i = 0, done = 0; i < parts.length; done += parts[i++].length) {
    const part = parts[i];
    const isAligned = ((source.byteOffset + done) ^ part.byteOffset) % 8 === 0;
    const step = isAligned ? part.length : DETOUR_BYTES;
    for (let at = 0; at < part.length; at += step) {
      const piece = new Uint8Array(source.buffer, source.byteOffset + done + at, Math.min(step, part.length - at));
      part.set(isAligned ? piece : realigned(piece, part.byteOffset), at);
    }
  }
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
  if (firstPart(heap, location, offset + length) === offset + length) {
    return copyPartOut(viewAt(heap, location, offset, length), offset, target, at);
  }
  let done = at;
  for (const part of partsOf(heap, location, offset, length)) {
    copyPartOut(part, part.byteOffset, target, done);
    done += part.length;
  }
}

/** `part` is aligned as `offset` is. */
function copyPartOut(part: Uint8Array, offset: number, target: Uint8Array, at: number): void {
  const { length } = part;
  if (length < DETOUR_FROM || (((target.byteOffset + at) ^ offset) & 7) === 0) return target.set(part, at);
  for (let done = 0; done < length; done += DETOUR_BYTES) {
    target.set(realigned(length <= DETOUR_BYTES ? part : part.subarray(done, done + DETOUR_BYTES), offset), at + done);
  }
}

export function zero(heap: Heap, location: Location, size: number): void {
  if (firstPart(heap, location, size) === size) viewAt(heap, location, 0, size).fill(0);
  else for (const part of partsOf(heap, location, 0, size)) part.fill(0);
}

export function copySlot(heap: Heap, from: Location, to: Location, size: number): void {
  if (firstPart(heap, from, size) === size) return copyIn(heap, to, 0, viewAt(heap, from, 0, size));
  let done = 0;
  for (const part of partsOf(heap, from, 0, size)) {
    copyIn(heap, to, done, part);
    done += part.length;
  }
}
