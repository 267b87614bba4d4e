/** Hashes keys. */
import { type CacheRecord, Field } from './record.js';

/**
 * Hashes a record's key as HalfSipHash-1-3 does, except that the key word goes into the starting state. Each cache has
 * a random seed, so nobody can prepare keys that share a bucket.
 */
export function hashOfKey({ view }: CacheRecord, seedLow: number, seedHigh: number): number {
  const keyWord = view.getInt32(Field.KeyWord, true);
  const end = (Field.Key + (((keyWord & 0xffff) + 3) & ~3)) | 0;
  let a = seedLow | 0;
  let b = seedHigh ^ keyWord;
  let c = seedLow ^ 0x6c796765;
  let d = seedHigh ^ 0x74656462;
  // One round for each word, and three to finish.
  for (let at: number = Field.Key; at < ((end + 12) | 0); at = (at + 4) | 0) {
    const word = at < end ? view.getInt32(at, true) : 0;
    if (at === end) c ^= 0xff;
    d ^= word;
    a = (a + b) | 0;
    b = ((b << 5) | (b >>> 27)) ^ a;
    c = (c + d) | 0;
    d = ((d << 8) | (d >>> 24)) ^ c;
    a = (((a << 16) | (a >>> 16)) + d) | 0;
    d = ((d << 7) | (d >>> 25)) ^ a;
    c = (c + b) | 0;
    b = ((b << 13) | (b >>> 19)) ^ c;
    c = (c << 16) | (c >>> 16);
    a ^= word;
  }
  return b ^ d;
}
