/** Strings as UTF-8. The coders are made when they are first wanted, since an AudioWorklet has none. */
import { invalidArgument, ZsmallocError } from '../errors.js';
import { isNode } from './host.js';

const SCRATCH_BYTES = 96 * 1024;

let encoder: TextEncoder | undefined;
let decoder: TextDecoder | undefined;
let shared: Text | undefined;

function demandCoders(): void {
  if (typeof TextEncoder === 'function') return;
  throw new ZsmallocError('ERR_ZS_UNSUPPORTED', 'There is no TextEncoder here, as in an AudioWorklet. Use bytes.');
}

/** Private memory for one string's UTF-8. */
export class Text {
  readonly bytes: Uint8Array<ArrayBuffer> = new Uint8Array(SCRATCH_BYTES);
  readonly view: DataView = new DataView(this.bytes.buffer);
  /** The same memory. Node's own coders start twice as fast as the web's. */
  readonly #buffer: Buffer | undefined = isNode() ? Buffer.from(this.bytes.buffer) : undefined;
  readonly #memory: ArrayBuffer = this.bytes.buffer;

  /** The UTF-8 of `text`: a view of this memory if it is sure to fit there, and else new bytes. */
  encode(text: string): Uint8Array<ArrayBuffer> {
    if (!text.isWellFormed()) {
      throw invalidArgument('A string value', 'well-formed, with no lone surrogate (see toWellFormed)', text);
    }
    const fits = text.length * 3 <= SCRATCH_BYTES;
    if (fits && this.#buffer !== undefined) return new Uint8Array(this.#memory, 0, this.#buffer.write(text));
    encoder ??= (demandCoders(), new TextEncoder());
    return fits ? new Uint8Array(this.#memory, 0, encoder.encodeInto(text, this.bytes).written) : encoder.encode(text);
  }

  /** Room for `length` bytes that are to be decoded: this memory if they fit. */
  room(length: number): Uint8Array<ArrayBuffer> {
    return length <= SCRATCH_BYTES ? this.bytes : new Uint8Array(length);
  }

  /** Browsers refuse shared memory here. A leading U+FEFF is part of the text, and what is not UTF-8 becomes U+FFFD. */
  decode(room: Uint8Array<ArrayBuffer>, length: number): string {
    if (room === this.bytes && this.#buffer !== undefined) return this.#buffer.toString(undefined, 0, length);
    decoder ??= (demandCoders(), new TextDecoder('utf-8', { ignoreBOM: true }));
    return decoder.decode(room.subarray(0, length));
  }
}

/** This thread's, for a caller that is done with it before any code of a user's runs. */
export function sharedText(): Text {
  return (shared ??= new Text());
}
