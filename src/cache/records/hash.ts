import { keyEnd } from './key.js';
import { type CacheRecord, Field } from './record.js';

/** The hash of a record's key. The key word is part of it. */
export function hashOfKey(record: CacheRecord, seedLow: number, seedHigh: number): number {
  return hashWords(record.view, Field.KeyWord, (keyEnd(record) - Field.KeyWord) >> 2, seedLow, seedHigh);
}

/**
 * A keyed hash built as HalfSipHash-1-3 is. With a seed of its own for each cache, nobody can
 * prepare keys that share a bucket. `view` holds `count` words from byte `start`.
 */
function hashWords(view: DataView, start: number, count: number, seedLow: number, seedHigh: number): number {
  let a = seedLow;
  let b = seedHigh;
  let c = seedLow ^ 0x6c796765;
  let d = seedHigh ^ 0x74656462;
  // One round for each word, and three to finish.
  for (let round = 0; round < count + 3; round++) {
    const word = round < count ? view.getInt32(start + round * 4, true) : 0;
    if (round === count) c ^= 0xff;
    d ^= word;
    a = (a + b) | 0;
    b = rotate(b, 5) ^ a;
    c = (c + d) | 0;
    d = rotate(d, 8) ^ c;
    a = (rotate(a, 16) + d) | 0;
    d = rotate(d, 7) ^ a;
    c = (c + b) | 0;
    b = rotate(b, 13) ^ c;
    c = rotate(c, 16);
    a ^= word;
  }
  return b ^ d;
}

function rotate(word: number, bits: number): number {
  return (word << bits) | (word >>> (32 - bits));
}
