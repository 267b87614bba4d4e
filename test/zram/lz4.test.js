import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import library from 'lz4-napi';
import { expect, test } from 'vitest';
import { compress, decompress, Dictionary } from '../../dist/src/zram/lz4.js';
import { bytesOf, same, SEED } from '../support/helpers.js';

const text = readFileSync(new URL('../../package-lock.json', import.meta.url));

const part = fc.oneof(
  fc.tuple(fc.nat(), fc.nat(600)).map(([seed, length]) => bytesOf(seed, length)),
  fc
    .tuple(fc.uint8Array({ minLength: 1, maxLength: 20 }), fc.nat(3000))
    .map(([unit, length]) => Buffer.alloc(length, unit)),
  fc.tuple(fc.nat(20_000), fc.nat(9000)).map(([start, length]) => text.subarray(start, start + length)),
);
const input = fc.array(part, { maxLength: 30 }).map((parts) => Buffer.concat(parts).subarray(0, 65536));

/** The library puts the plain length in front of a block. */
function assertBothWays(plain) {
  const length = Buffer.alloc(4);
  length.writeUInt32LE(plain.length);
  const ours = Buffer.from(compress(plain, Infinity));
  expect(same(decompress(ours, plain.length), plain)).toBe(true);
  expect(same(library.uncompressSync(Buffer.concat([length, ours])), plain)).toBe(true);
  expect(same(decompress(library.compressSync(Buffer.from(plain)).subarray(4), plain.length), plain)).toBe(true);
}

test('blocks pass both ways between this codec and lz4-napi', () => {
  fc.assert(fc.property(input, assertBothWays), { seed: SEED, numRuns: 400 });
});

test('blocks with a dictionary pass both ways too', () => {
  const property = fc.property(input, input, fc.nat(), (samples, rest, seed) => {
    const content = Buffer.concat([samples, text.subarray(0, 40)]).subarray(-32768);
    const plain = Buffer.concat([
      content.subarray(-1 - (seed % 300)),
      rest,
      content.subarray(seed % content.length),
    ]).subarray(0, 4096);
    const dictionary = new Dictionary(content);
    const ours = Buffer.from(compress(plain, Infinity, dictionary));
    const length = Buffer.from(Uint32Array.of(plain.length).buffer);
    expect(same(library.uncompressSync(Buffer.concat([length, ours]), content), plain)).toBe(true);
    for (const block of [ours, library.compressSync(plain, content).subarray(4)])
      expect(same(decompress(block, plain.length, dictionary), plain)).toBe(true);
  });
  fc.assert(property, { seed: SEED, numRuns: 400 });
  // A match that runs on from the dictionary into the block, and one that starts before the dictionary.
  const dictionary = new Dictionary(Uint8Array.of(1, 2));
  expect([...decompress(Uint8Array.of(0x01, 2, 0, 0x10, 9), 6, dictionary)]).toEqual([1, 2, 1, 2, 1, 9]);
  expect(decompress(Uint8Array.of(0x01, 3, 0, 0x10, 9), 6, dictionary)).toBeUndefined();
});

test('short and extreme inputs', () => {
  for (const length of [...Array.from({ length: 300 }).keys(), 65535, 65536]) {
    for (const plain of [bytesOf(length, length), new Uint8Array(length)]) assertBothWays(plain);
  }
});

test('text shrinks about as much as in the library, and the limit is exact', () => {
  const page = text.subarray(0, 4096);
  const { length } = compress(page, 4096);
  expect(length).toBeLessThan(library.compressSync(page).length * 1.05);
  expect([compress(page, length)?.length, compress(page, length - 1)]).toEqual([length, undefined]);
});

test('a damaged block is refused or gives the asked length, and never throws', () => {
  const property = fc.property(input, fc.nat(), fc.integer({ min: 1, max: 255 }), (plain, at, flip) => {
    const block = Uint8Array.from(compress(plain, Infinity));
    expect(decompress(block, plain.length + 1)).toBeUndefined();
    block[at % block.length] ^= flip;
    expect(decompress(block, plain.length)?.length ?? plain.length).toBe(plain.length);
  });
  fc.assert(property, { seed: SEED, numRuns: 400 });
});

test('a block that is cut off anywhere is refused', () => {
  // One literal, and then a match whose length goes on in a byte that is missing, or that ends the block.
  expect(decompress(Uint8Array.of(0x1f, 7, 1, 0), 20)).toBeUndefined();
  expect(decompress(Uint8Array.of(0x1f, 7, 1, 0, 255), 275)).toBeUndefined();
  expect(decompress(Uint8Array.of(0x10, 7, 1, 0), 5)).toBeUndefined();
  const block = Uint8Array.from(compress(text.subarray(0, 1000), Infinity));
  for (let length = 0; length < block.length; length++)
    expect(decompress(block.subarray(0, length), 1000)).toBeUndefined();
});
