/**
 * Copies bytes into, out of and between slots. The pool, the channel, the cache and compaction all copy through here.
 * The caller keeps each slot in place, by a pin or a lock, and sees to it that the two sides do not overlap.
 */
import { type Location, Page, type PageIndex } from '../../layout/words.js';
import { copyLong, copyRange, isLong, prefersRange } from '../../platform/memcpy.js';
import { type LongText, sharedText } from '../../platform/text.js';
import { type Heap, Window } from '../heap.js';

/** A stretch of a slot that is contiguous in the buffer: `length` bytes, from `offset` after `location`. */
interface Part {
  readonly location: Location;
  readonly offset: number;
  readonly length: number;
}

const COPY_ZEROS_FROM = 256;
const ZEROS_BYTES = 16384;

let zeros: ArrayBuffer | undefined;

/** The offset of a location in its window. */
export function startOf(location: Location): number {
  return (location & Window.Mask) << 4;
}

/** How many of a slot's first `size` bytes are contiguous in the buffer. */
export function firstPart(heap: Heap, location: Location, size: number): number {
  const inPage = heap.pageSize - heap.offsetInPage(location);
  return size <= inPage ? size : Math.min(size, inPage + adjacentBytes(heap, heap.pageOf(location), size - inPage));
}

/** The bytes of the pages that follow `page` both in its chain and in the buffer. It stops counting at `wanted`. */
function adjacentBytes(heap: Heap, page: PageIndex, wanted: number): number {
  const { words, pageSize } = heap;
  let count = words[heap.pageRecord(page) + Page.Run];
  while ((count - 1) * pageSize < wanted && words[heap.pageRecord(page + count - 1) + Page.Next] === page + count) {
    count += words[heap.pageRecord(page + count) + Page.Run];
  }
  return (count - 1) * pageSize;
}

export function viewAt(heap: Heap, location: Location, offset: number, length: number): Uint8Array {
  return new Uint8Array(heap.buffer, heap.layout.pageZeroByte + location * 16 + offset, length);
}

/** The parts that hold `length` bytes from `offset` of a slot, in order. */
function partsOf(heap: Heap, location: Location, offset: number, length: number): Part[] {
  const parts: Part[] = [];
  for (let part = location, start = 0, end = offset + length; ;) {
    const stop = start + firstPart(heap, part, end - start);
    const from = Math.max(start, offset);
    if (stop > from) parts.push({ location: part, offset: from - start, length: stop - from });
    if (stop === end) return parts;
    const lastPage = heap.pageOf(part + ((stop - start - 1) >> 4));
    part = heap.words[heap.pageRecord(lastPage) + Page.Next] << heap.locationShift;
    start = stop;
  }
}

/** Copies all of `source` to `offset` of the slot. */
export function copyIn(heap: Heap, location: Location, offset: number, source: Uint8Array): void {
  const { length } = source;
  if (firstPart(heap, location, offset + length) < offset + length) return scatter(heap, location, offset, source);
  const window = heap.windows[location >> Window.Shift];
  if (isLong(length, source, offset, heap.isShared)) copyLong(window, startOf(location) + offset, source);
  else window.set(source, startOf(location) + offset);
}

/**
 * Every copy here is the same call from the same frame. So the stack has room for all or for none, and an overflow
 * leaves no write half done.
 */
function scatter(heap: Heap, location: Location, offset: number, source: Uint8Array): void {
  const { buffer, byteOffset } = source;
  const parts = partsOf(heap, location, offset, source.length);
  const isLongCopy = isLong(source.length, source, offset, heap.isShared);
  for (let i = 0, done = 0; i < parts.length; done += parts[i++].length) {
    const part = parts[i];
    const window = heap.windows[part.location >> Window.Shift];
    const piece = new Uint8Array(buffer, byteOffset + done, part.length);
    if (isLongCopy) copyLong(window, startOf(part.location) + part.offset, piece);
    else window.set(piece, startOf(part.location) + part.offset);
  }
}

/** Writes the UTF-8 of a string to the start of the slot, with no copy if the slot is contiguous. */
export function encodeIn(heap: Heap, location: Location, source: LongText): void {
  if (firstPart(heap, location, source.length) === source.length)
    source.writeTo(viewAt(heap, location, 0, source.length));
  else copyIn(heap, location, 0, sharedText().encode(source.text));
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
  if (firstPart(heap, location, offset + length) < offset + length) gather(heap, location, offset, length, target, at);
  else copyPartOut(heap, location, offset, length, target, at);
}

function gather(heap: Heap, location: Location, offset: number, length: number, target: Uint8Array, at: number): void {
  let done = at;
  for (const part of partsOf(heap, location, offset, length)) {
    copyPartOut(heap, part.location, part.offset, part.length, target, done);
    done += part.length;
  }
}

function copyPartOut(
  heap: Heap,
  location: Location,
  offset: number,
  length: number,
  target: Uint8Array,
  at: number,
): void {
  if (prefersRange(length, heap.isShared)) {
    return copyRange(target, at, heap.windows[location >> Window.Shift], startOf(location) + offset, length);
  }
  const part = viewAt(heap, location, offset, length);
  if (isLong(length, target, offset - at, heap.isShared)) copyLong(target, at, part);
  else target.set(part, at);
}

export function zero(heap: Heap, location: Location, size: number): void {
  if (firstPart(heap, location, size) === size) return zeroPart(heap, location, size);
  for (const part of partsOf(heap, location, 0, size)) zeroPart(heap, part.location, part.length);
}

/** V8 fills shared memory a byte at a time, so a long part is copied from private zeros. */
function zeroPart(heap: Heap, location: Location, length: number): void {
  const window = heap.windows[location >> Window.Shift];
  const start = startOf(location);
  if (length < COPY_ZEROS_FROM) return void window.fill(0, start, start + length);
  zeros ??= new ArrayBuffer(ZEROS_BYTES);
  for (let done = 0; done < length; done += ZEROS_BYTES) {
    copyLong(window, start + done, new Uint8Array(zeros, 0, Math.min(ZEROS_BYTES, length - done)));
  }
}

export function copySlot(heap: Heap, from: Location, to: Location, size: number): void {
  if (firstPart(heap, from, size) === size) return copyIn(heap, to, 0, viewAt(heap, from, 0, size));
  let done = 0;
  for (const part of partsOf(heap, from, 0, size)) {
    copyIn(heap, to, done, viewAt(heap, part.location, 0, part.length));
    done += part.length;
  }
}
