/**
 * Copies bytes to or from shared memory, by the fastest means that the runtime has.
 *
 * If either side is shared, V8's `TypedArray.prototype.set` copies a word at a time when both sides are equally aligned,
 * and otherwise a byte at a time. That takes 2 and 20 times as long as `memcpy`. Two of Node's `Buffer` methods call
 * `memcpy` on any `Uint8Array`, for 50 to 100 ns more a call. Bun's `set` is a `memcpy` already. Deno's `Buffer` is
 * written in JavaScript, so Deno is treated as a browser is.
 *
 * Nothing here is atomic, and the two sides of a copy must not overlap.
 */
import { isNode } from './host.js';

const IS_BUN: boolean = globalThis.process?.versions?.bun !== undefined;
const [NODE_MAJOR, NODE_MINOR] = isNode() ? String(process.versions.node).split('.').map(Number) : [0, 0];

/** Given bytes as its value, `fill` copies them with one `memcpy`. */
const fill: ((value: Uint8Array, start?: number, end?: number) => unknown) | undefined = isNode()
  ? Buffer.prototype.fill
  : undefined;

/** `copy` needs no view of its source. Before Node 22.22 it may call `set`, and before Node 26 it does for a whole source. */
const copy: Buffer['copy'] | undefined =
  IS_BUN || NODE_MAJOR * 100 + NODE_MINOR >= 2222 ? Buffer.prototype.copy : undefined;
const COPY_TAKES_WHOLE: boolean = NODE_MAJOR >= 26;

/** The lengths from which `copyLong` is faster than `set`. */
const enum LongFrom {
  Misaligned = 160,
  Aligned = 1536,
  /** Where the pool's memory is not shared, `set` is slow only if the caller's is. At this length the call costs little. */
  Unshared = 16384,
}

const STAGING_BYTES = 65536;

/** Private memory, through which the portable copy changes the alignment of bytes. */
let staging: Uint8Array | undefined;

/** Whether `set` would be slow for a copy between `bytes` and a place that is `shift` bytes from an 8-byte boundary. */
export function isLong(length: number, bytes: Uint8Array, shift: number, isShared: boolean): boolean {
  if (length < LongFrom.Misaligned || IS_BUN) return false;
  // `byteOffset` comes last, because Node 20 makes a call of it.
  return isShared ? length >= LongFrom.Aligned || ((bytes.byteOffset ^ shift) & 7) !== 0 : length >= LongFrom.Unshared;
}

/** Copies all of `source` to `target[at]`, at any alignment. It needs the same stack whatever the length. */
export function copyLong(target: Uint8Array, at: number, source: Uint8Array): void {
  if (COPY_TAKES_WHOLE) copy!.call(source, target, at, 0, source.length);
  else if (fill === undefined) copyPortably(target, at, source);
  // With no range to validate, the call is a tenth faster.
  else if (source.length === target.length) fill.call(target, source);
  else fill.call(target, source, at, at + source.length);
}

/** Whether `copyRange` exists, and is faster for this copy than making a view of the source. */
export function prefersRange(length: number, isShared: boolean): boolean {
  return copy !== undefined && (IS_BUN || length >= (isShared ? LongFrom.Misaligned : LongFrom.Unshared));
}

/** Copies `length` bytes from `source[start]` to `target[at]`, at any alignment. Call it only if `prefersRange`. */
export function copyRange(target: Uint8Array, at: number, source: Uint8Array, start: number, length: number): void {
  copy!.call(source, target, at, start, start + length);
}

/**
 * Where the alignments differ, this goes through private memory, in which the bytes are shifted by a true `memmove`.
 * Both copies that touch shared memory are then equally aligned, whichever side that is.
 */
function copyPortably(target: Uint8Array, at: number, source: Uint8Array): void {
  const from = source.byteOffset & 7;
  const to = (target.byteOffset + at) & 7;
  if (from === to || IS_BUN) return target.set(source, at);
  staging ??= new Uint8Array(STAGING_BYTES + 8);
  for (let done = 0; done < source.length; done += STAGING_BYTES) {
    const length = Math.min(STAGING_BYTES, source.length - done);
    staging.set(length === source.length ? source : source.subarray(done, done + length), from);
    staging.copyWithin(to, from, from + length);
    target.set(staging.subarray(to, to + length), at + done);
  }
}
