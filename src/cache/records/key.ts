/**
 * Writes, reads and compares the key of a record. UTF-16 units are kept as they are, so keys that differ in a lone
 * surrogate differ.
 */
import { invalidArgument, ZsmallocError } from '../../errors.js';
import { type CacheRecord, Field } from './record.js';

const enum Bits {
  Wide = 0x10000,
  KeyBytesMask = 0xffff,
}

export const MAX_KEY_LENGTH: number = 4096;

export function checkKey(key: unknown): asserts key is string {
  if (typeof key !== 'string' || key.length > MAX_KEY_LENGTH) refuseKey(key);
}

function refuseKey(key: unknown): never {
  if (typeof key !== 'string') throw invalidArgument('key', 'a string', key);
  throw new ZsmallocError(
    'ERR_ZS_TOO_LARGE',
    `A key of ${key.length} UTF-16 units is longer than the limit, ${MAX_KEY_LENGTH}. Use a digest of it.`,
  );
}

/** Replaces the contents of `record` with a key. */
export function writeKey(record: CacheRecord, key: string): void {
  const { view } = record;
  const { length } = key;
  let all = 0;
  let i = 0;
  // Store whole words. The hash reads words, and the processor stalls on reading one that was just stored in parts.
  for (; i + 4 <= length; i += 4) {
    const a = key.charCodeAt(i);
    const b = key.charCodeAt(i + 1);
    const c = key.charCodeAt(i + 2);
    const d = key.charCodeAt(i + 3);
    all |= a | b | c | d;
    view.setInt32(Field.Key + i, a | (b << 8) | (c << 16) | (d << 24), true);
  }
  let last = 0;
  for (let j = length - 1; j >= i; j--) {
    const unit = key.charCodeAt(j);
    all |= unit;
    last = (last << 8) | unit;
  }
  view.setInt32(Field.Key + i, last, true);
  view.setInt32(Field.Key + i + 4, 0, true);
  if (all > 0xff) writeWideKey(record, key);
  else view.setInt32(Field.KeyWord, length, true);
  record.length = keyEnd(record);
}

function writeWideKey({ view, bytes }: CacheRecord, key: string): void {
  for (let i = 0; i < key.length; i++) view.setUint16(Field.Key + 2 * i, key.charCodeAt(i), true);
  bytes.fill(0, Field.Key + 2 * key.length, Field.Key + 2 * key.length + 8);
  view.setInt32(Field.KeyWord, (2 * key.length) | Bits.Wide, true);
}

export function keyEnd(record: CacheRecord): number {
  return keyEndOf(record.view.getInt32(Field.KeyWord, true));
}

export function keyEndOf(keyWord: number): number {
  return Field.Key + (((keyWord & Bits.KeyBytesMask) + 7) & ~7);
}

/**
 * Whether the record at `start` of `view` has the key of `record`. The view must hold as many bytes as that key takes.
 */
export function hasKey(view: DataView, start: number, record: CacheRecord): boolean {
  for (let at: number = Field.KeyWord, end = keyEnd(record); at < end; at += 4) {
    if (view.getInt32(start + at, true) !== record.view.getInt32(at, true)) return false;
  }
  return true;
}

export function keyOf(record: CacheRecord): string {
  const { bytes, isWide } = keyBytesOf(record);
  return keyFrom(bytes, isWide);
}

/**
 * Whether the key of the record at `start` of `view` starts with `prefix`. The view must hold enough of the key to
 * tell.
 */
export function hasPrefix(view: DataView, start: number, prefix: string): boolean {
  const word = view.getInt32(start + Field.KeyWord, true);
  const shift = word & Bits.Wide ? 1 : 0;
  if ((word & Bits.KeyBytesMask) >> shift < prefix.length) return false;
  // Compare from the end, because that is where keys of one namespace differ.
  for (let i = prefix.length - 1; i >= 0; i--) {
    const at = start + Field.Key + (i << shift);
    if ((shift === 0 ? view.getUint8(at) : view.getUint16(at, true)) !== prefix.charCodeAt(i)) return false;
  }
  return true;
}

/** Returns a view of a key's bytes, which are Latin-1, or UTF-16LE if `isWide`. */
export function keyBytesOf(record: CacheRecord): { bytes: Uint8Array; isWide: boolean } {
  const word = record.view.getInt32(Field.KeyWord, true);
  return { bytes: record.viewOf(Field.Key, word & Bits.KeyBytesMask), isWide: (word & Bits.Wide) !== 0 };
}

export function keyFrom(bytes: Uint8Array, isWide: boolean): string {
  const unit = (_: unknown, i: number): number => bytes[2 * i] | (bytes[2 * i + 1] << 8);
  return Reflect.apply(String.fromCharCode, undefined, isWide ? Array.from({ length: bytes.length / 2 }, unit) : bytes);
}

export function toPrefix(prefix: unknown): string {
  if (typeof prefix === 'string') return prefix;
  throw invalidArgument('prefix', 'a string', prefix);
}
