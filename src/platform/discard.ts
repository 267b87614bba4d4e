/**
 * Tells Linux that part of a buffer is not needed, by `madvise(MADV_DONTNEED)`. That part then reads as zeros, and takes
 * no memory until it is written.
 */
import { type Ffi, loadFfi } from './ffi.js';

export interface Discarder {
  /** The size of the system's pages. */
  readonly pageSize: number;
  /**
   * Discards the system's pages that lie wholly in this range of the buffer, and returns their bytes. It returns -1 if
   * the system refuses, as it does for locked memory.
   */
  discard(start: number, length: number): number;
}

const MADV_DONTNEED = 4;

function discarderOf(ffi: Ffi, buffer: ArrayBufferLike): Discarder {
  type Madvise = (address: bigint, length: bigint, advice: number) => number;
  const madvise = ffi.bind<Madvise>('madvise', ['i64', 'i64', 'i32'], 'i32');
  const pageSize = ffi.bind<() => number>('getpagesize', [], 'i32')();
  const base = ffi.addressOf(new Uint8Array(buffer, 0, 1));
  const skew = Number(base % BigInt(pageSize));
  return {
    pageSize,
    discard(start: number, length: number): number {
      const from = Math.ceil((start + skew) / pageSize) * pageSize - skew;
      const to = Math.floor((Math.min(start + length, buffer.byteLength) + skew) / pageSize) * pageSize - skew;
      if (to <= from) return 0;
      return madvise(base + BigInt(from), BigInt(to - from), MADV_DONTNEED) === 0 ? to - from : -1;
    },
  };
}

/** Tries the call on a buffer of its own, where it must zero what it says and nothing outside its range. */
function works(ffi: Ffi, pageSize: number): boolean {
  const probe = new Uint8Array(new SharedArrayBuffer(5 * pageSize)).fill(1);
  const bytes = discarderOf(ffi, probe.buffer).discard(pageSize, 3 * pageSize);
  const [first, last] = [probe.indexOf(0), probe.lastIndexOf(0)];
  return bytes > 0 && last + 1 - first === bytes && first >= pageSize && last < 4 * pageSize;
}

/** Returns `undefined` on a platform with no means, and throws where only koffi or a permission is missing. */
export function openDiscarder(buffer: ArrayBufferLike, koffiPath: string | undefined): Discarder | undefined {
  const ffi = loadFfi('The option releaseMemory', koffiPath);
  if (ffi === undefined) return undefined;
  const discarder = discarderOf(ffi, buffer);
  return works(ffi, discarder.pageSize) ? discarder : undefined;
}
