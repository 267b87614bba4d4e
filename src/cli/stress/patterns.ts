/** Contents that can be checked without a copy to compare with. */
import { scramble } from '../random.js';

/** An object's bytes follow from its handle, so the right bytes in the wrong object are caught too. */
export function seedOfHandle(handle: number): number {
  return scramble(handle | 0) ^ scramble(handle / 2 ** 32);
}

/** A third of the patterns are noise, a third compress well, and a third are mostly one byte. */
function byteAt(seed: number, at: number): number {
  const kind = (seed >>> 8) % 3;
  return (
    (kind === 0 ? scramble(seed + at) : kind === 1 ? scramble(seed + (at % 53)) : at < 16 ? seed >> at : seed) & 0xff
  );
}

export function fill(bytes: Uint8Array, seed: number, from: number = 0): void {
  for (let at = from; at < bytes.length; at++) bytes[at] = byteAt(seed, at);
}

export function verify(what: string, bytes: Uint8Array, seed: number, from: number = 0): void {
  for (let at = from; at < bytes.length; at++) {
    if (bytes[at] !== byteAt(seed, at)) throw new Error(`${what} is damaged at byte ${at} of ${bytes.length}`);
  }
}

/** A value starts with its version. The rest, and its length, follow from that and its key. */
export function makeValue(key: number, version: number): Uint8Array {
  const seed = scramble(key) ^ scramble(version);
  const value = new Uint8Array(lengthOfValue(seed));
  new DataView(value.buffer).setInt32(0, version);
  fill(value, seed, 4);
  return value;
}

export function verifyValue(key: number, value: Uint8Array): void {
  const version = value.length < 4 ? 0 : new DataView(value.buffer, value.byteOffset).getInt32(0);
  const seed = scramble(key) ^ scramble(version);
  if (value.length !== lengthOfValue(seed)) throw new Error(`the value of key ${key} has the wrong length`);
  verify(`the value of key ${key}`, value, seed, 4);
}

function lengthOfValue(seed: number): number {
  const lot = scramble(seed);
  return 4 + ((lot >>> 4) % (lot % 16 === 0 ? 14_000 : 600));
}
