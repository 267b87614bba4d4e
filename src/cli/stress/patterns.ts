/** Makes and verifies the stress test's data. It follows from a seed, so no copy is kept to compare with. */
import { createHash } from 'node:crypto';
import { scramble } from '../random.js';

const REGION = 32_768;
export const LONGEST: number = 80_000;

/** Patterns are cut from here: noise, then text that compresses well, then one repeated byte. */
const noise = createHash('shake256', { outputLength: REGION }).digest();
const SOURCE = Buffer.concat([noise, Buffer.alloc(REGION, noise.subarray(0, 509)), Buffer.alloc(LONGEST, 0x5a)]);

/** An object's bytes follow from its handle, so the right bytes in the wrong object are caught too. */
export function seedOfHandle(handle: number): number {
  return scramble(handle | 0) ^ scramble(handle / 2 ** 32);
}

/**
 * The bytes for a seed. They are copied and compared natively, so a worker spends its time, and is killed, in the
 * allocator.
 */
export function pattern(seed: number, length: number): Uint8Array {
  const start = scramble(seed) % (2 * REGION);
  return SOURCE.subarray(start, start + length);
}

export function verify(what: string, bytes: Uint8Array, seed: number): void {
  if (Buffer.compare(bytes, pattern(seed, bytes.length)) !== 0)
    throw new Error(`${what}, of ${bytes.length} bytes, is damaged`);
}

/** A value starts with its version. The rest, and its length, follow from that and its key. */
export function makeValue(key: number, version: number): Uint8Array {
  const seed = scramble(key) ^ scramble(version);
  const value = new Uint8Array(lengthOfValue(seed));
  new DataView(value.buffer).setInt32(0, version);
  value.set(pattern(seed, value.length - 4), 4);
  return value;
}

export function verifyValue(key: number, value: Uint8Array): void {
  const version = value.length < 4 ? 0 : new DataView(value.buffer, value.byteOffset).getInt32(0);
  const seed = scramble(key) ^ scramble(version);
  if (value.length !== lengthOfValue(seed)) throw new Error(`the value of key ${key} has the wrong length`);
  verify(`the value of key ${key}`, value.subarray(4), seed);
}

function lengthOfValue(seed: number): number {
  const random = scramble(seed);
  return 4 + ((random >>> 4) % (random % 16 === 0 ? 14_000 : 600));
}
