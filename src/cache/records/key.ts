/** A record's key. Units are kept as they are, so keys that differ in a lone surrogate differ. */
import { invalidArgument, ZsmallocError } from '../../errors.js';
import { type CacheRecord, Field } from './record.js';

const enum Bits {
  Wide = 0x10000,
  KeyBytesMask = 0xffff,
}

const MAX_KEY_LENGTH = 4096;

export function checkKey(key: unknown): void {
  if (typeof key !== 'string' || key.length > MAX_KEY_LENGTH) refuseKey(key);
}

function refuseKey(key: unknown): never {
  if (typeof key !== 'string') throw invalidArgument('key', 'a string', key);
  throw new ZsmallocError(
    'ERR_ZS_TOO_LARGE',
    `A key of ${key.length} UTF-16 units is longer than the limit, ${MAX_KEY_LENGTH}. Use a digest of it.`,
  );
}

/** Starts `record` anew, with a key. */
export function putKey(record: CacheRecord, key: string): void {
  const { view } = record;
  let all = 0;
  // By whole words, because the hash reads words, and would stall on any that was stored in parts.
  for (let i = 0, end = (key.length + 7) & ~7; i < end; i += 4) {
    let word = 0;
    for (let j = Math.min(i + 4, key.length) - 1; j >= i; j--) {
      const unit = key.charCodeAt(j);
      all |= unit;
      word = (word << 8) | unit;
    }
    view.setInt32(Field.Key + i, word, true);
  }
  if (all > 0xff) putWideKey(record, key);
  else view.setInt32(Field.KeyWord, key.length, true);
  record.length = keyEnd(record);
}

function putWideKey({ view, bytes }: CacheRecord, key: string): void {
  for (let i = 0; i < key.length; i++) view.setUint16(Field.Key + 2 * i, key.charCodeAt(i), true);
  bytes.fill(0, Field.Key + 2 * key.length, Field.Key + 2 * key.length + 8);
  view.setInt32(Field.KeyWord, (2 * key.length) | Bits.Wide, true);
}

export function keyEnd(record: CacheRecord): number {
  return Field.Key + (((record.view.getInt32(Field.KeyWord, true) & Bits.KeyBytesMask) + 7) & ~7);
}

/** Whether the record at `start` of `view` has the key of `record`. As much of it as that key takes is there. */
export function hasKey(view: DataView, start: number, record: CacheRecord): boolean {
  for (let at: number = Field.KeyWord, end = keyEnd(record); at < end; at += 4) {
    if (view.getInt32(start + at, true) !== record.view.getInt32(at, true)) return false;
  }
  return true;
}

export function keyOf(record: CacheRecord): string {
  const word = record.view.getInt32(Field.KeyWord, true);
  const keyBytes = word & Bits.KeyBytesMask;
  const unit = (_: unknown, i: number): number => record.view.getUint16(Field.Key + 2 * i, true);
  return String.fromCharCode(
    ...(word & Bits.Wide ? Array.from({ length: keyBytes / 2 }, unit) : record.slice(Field.Key, keyBytes)),
  );
}
