/** The codec that lets a cache's namespace or a channel carry the same values as `share`. */
import { type Bytes, toBytes } from '../arguments.js';
import { decode } from './decode.js';
import { EncodedValue } from './encode.js';

/** A `Codec` for what `structuredClone` takes of data. What it decodes is private, and shares no memory with its input. */
export const structured: {
  encode(value: unknown): Uint8Array<ArrayBuffer>;
  decode<T = unknown>(bytes: Bytes): T;
} = Object.freeze({
  encode(value: unknown): Uint8Array<ArrayBuffer> {
    const encoded = new EncodedValue(value);
    const bytes = new Uint8Array(encoded.size);
    let offset = 0;
    for (const part of encoded.parts()) {
      bytes.set(part, offset);
      offset += part.length;
    }
    return bytes;
  },

  decode<T>(given: Bytes): T {
    const bytes = toBytes('bytes', given);
    // The `slice` of a `Buffer` would not copy.
    const copy = (offset: number, length: number): Uint8Array<ArrayBuffer> =>
      length === 0 ? new Uint8Array(0) : new Uint8Array(bytes.subarray(offset, offset + length));
    return decode({ length: bytes.length, copy }) as T;
  },
});
