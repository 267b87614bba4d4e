/** The public types of the option `encoding`. */
import type { Bytes } from '../arguments.js';

/** Your own encoding, such as msgpackr's `pack` and `unpack`, or `serialize` and `deserialize` of `node:v8`. */
export interface Codec<T> {
  /** Makes the bytes, or the string, to store. */
  encode(value: T): Bytes | string;
  /** Gets a private copy of the stored bytes, which it may keep. */
  decode(bytes: Uint8Array<ArrayBuffer>): T;
}

/** `'string'` and `'bytes'` need a `T` that can be a string, or bytes. */
export type EncodingOption<T> =
  | 'json'
  | (T extends string ? 'string' : string extends T ? 'string' : never)
  | (T extends Bytes ? 'bytes' : Uint8Array<ArrayBuffer> extends T ? 'bytes' : never)
  | Codec<T>;
