/**
 * The constants of an encoded value: a header, a description in MessagePack, and the bytes of its arrays.
 *
 * Snapshots store these bytes, so no number here may change its meaning. `docs/structured.md` specifies the format.
 */

/** The header's fields, by their byte offset. Each is a little-endian 32-bit word. */
export const enum Field {
  /** `MAGIC` in the low three bytes, and the version in the high one. */
  Signature = 0,
  /** Covers the rest of the header and the description, but not the arrays, which a loan never reads. */
  Checksum = 4,
  DescriptionLength = 8,
  End = 12,
}

/** The bytes of "zsv". */
export const MAGIC: number = 0x76737a;
export const VERSION: number = 1;

/** Each buffer starts at a multiple of this, as every object of a pool does. */
export const ALIGNMENT: number = 16;

/** The most objects that may lie one inside another in what is read. `describe.ts` writes fewer. */
export const MAX_DEPTH: number = 1000;

/** The first element of a list in the description says what the list stands for. */
export const enum Tag {
  Object = 0,
  Array = 1,
  /** An array with holes, or with properties that are not elements. */
  SparseArray = 2,
  Map = 3,
  Set = 4,
  View = 5,
  ArrayBuffer = 6,
  Reference = 7,
  Undefined = 8,
  NegativeZero = 9,
  BigInt = 10,
  /** A string that a UTF-8 coder would change. */
  EscapedString = 11,
  Date = 12,
  RegExp = 13,
  Boxed = 14,
  Error = 15,
}

/** One value in the description. `null`, booleans, numbers and strings stand for themselves. */
export type Item = null | boolean | number | string | Item[];

/** The whole description. `exposed` has the indexes of the buffers that appear in the value as an `ArrayBuffer`. */
export type Description = [root: Item, bufferLengths: number[], exposed: number[]];

/** The kinds of view. The description names one by its index here. */
export const VIEW_KINDS: readonly string[] = [
  'DataView',
  'Int8Array',
  'Uint8Array',
  'Uint8ClampedArray',
  'Int16Array',
  'Uint16Array',
  'Int32Array',
  'Uint32Array',
  'Float32Array',
  'Float64Array',
  'BigInt64Array',
  'BigUint64Array',
  'Float16Array',
];

/** The classes of error that `structuredClone` keeps. Any other becomes the first. */
export const ERROR_KINDS: readonly ErrorConstructor[] = [
  Error,
  EvalError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
  URIError,
];

/** Each step can be reversed, so a change within one word always changes the result. */
export function checksumOf(bytes: Uint8Array, start: number, end: number): number {
  let sum = 0x811c9dc5 | 0;
  let at = start;
  for (; at + 4 <= end; at += 4) sum = mix(sum, wordAt(bytes, at));
  for (; at < end; at++) sum = mix(sum, bytes[at]);
  return sum;
}

function mix(sum: number, word: number): number {
  const product = Math.imul(sum ^ word, 0x9e3779b1);
  return product ^ (product >>> 15);
}

export function wordAt(bytes: Uint8Array, at: number): number {
  return bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24);
}

export function setWord(bytes: Uint8Array, at: number, word: number): void {
  for (let i = 0; i < 4; i++) bytes[at + i] = word >> (8 * i);
}
