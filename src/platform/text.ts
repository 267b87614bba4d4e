/**
 * Converts strings to and from UTF-8. The encoder and decoder are made at first use, since an AudioWorklet has neither.
 */
import { invalidArgument, ZsmallocError } from '../errors.js';
import { isNode } from './host.js';

const SCRATCH_BYTES = 96 * 1024;

let encoder: TextEncoder | undefined;
let decoder: TextDecoder | undefined;
let shared: Text | undefined;

function assertCoders(): void {
  if (typeof TextEncoder === 'function') return;
  throw new ZsmallocError('ERR_ZS_UNSUPPORTED', 'There is no TextEncoder here, as in an AudioWorklet. Use bytes.');
}

/**
 * Node's own decoder, which `Buffer.prototype.toString` calls. On short text it is three times as fast as
 * `TextDecoder`.
 */
export interface Utf8Slicer {
  utf8Slice(start: number, end: number): string;
}

/** Returns a decoder that reads these bytes in place, even in shared memory. Only Node has one. */
export function slicerOf({ buffer, byteOffset, length }: Uint8Array): Utf8Slicer | undefined {
  const view = isNode() ? (Buffer.from(buffer, byteOffset, length) as Partial<Utf8Slicer>) : undefined;
  return view?.utf8Slice && (view as Utf8Slicer);
}

/** Decodes ranges of one private buffer. Browsers refuse to decode shared memory. */
export class TextReader {
  readonly #bytes: Uint8Array<ArrayBuffer>;
  readonly #slicer: Utf8Slicer | undefined;

  constructor(memory: ArrayBuffer) {
    this.#bytes = new Uint8Array(memory);
    this.#slicer = slicerOf(this.#bytes);
  }

  read(start: number, end: number): string {
    return this.#slicer !== undefined ? this.#slicer.utf8Slice(start, end) : textOf(this.#bytes.subarray(start, end));
  }
}

/** A leading U+FEFF is part of the text, and what is not UTF-8 becomes U+FFFD. */
export function textOf(bytes: Uint8Array<ArrayBuffer>): string {
  decoder ??= (assertCoders(), new TextDecoder('utf-8', { ignoreBOM: true }));
  return decoder.decode(bytes);
}

/** A private scratch buffer that holds the UTF-8 of one string at a time. */
export class Text {
  readonly #memory: ArrayBuffer = new ArrayBuffer(SCRATCH_BYTES);
  readonly #bytes: Uint8Array<ArrayBuffer> = new Uint8Array(this.#memory);
  readonly #buffer: Buffer | undefined = isNode() ? Buffer.from(this.#memory) : undefined;
  readonly #reader: TextReader = new TextReader(this.#memory);

  /** The UTF-8 of `text`: a view of this memory if it is sure to fit there, and else new bytes. */
  encode(text: string): Uint8Array<ArrayBuffer> {
    if (!text.isWellFormed()) {
      throw invalidArgument('A string value', 'well-formed, with no lone surrogate (see toWellFormed)', text);
    }
    const fits = text.length * 3 <= SCRATCH_BYTES;
    if (fits && this.#buffer !== undefined) return new Uint8Array(this.#memory, 0, this.#buffer.write(text));
    encoder ??= (assertCoders(), new TextEncoder());
    return fits ? new Uint8Array(this.#memory, 0, encoder.encodeInto(text, this.#bytes).written) : encoder.encode(text);
  }

  /** Returns space for `length` bytes that are to be decoded: the scratch buffer if they fit, and else a new array. */
  scratchFor(length: number): Uint8Array<ArrayBuffer> {
    return length <= SCRATCH_BYTES ? this.#bytes : new Uint8Array(length);
  }

  decode(space: Uint8Array<ArrayBuffer>, length: number): string {
    return space === this.#bytes ? this.#reader.read(0, length) : textOf(space.subarray(0, length));
  }
}

/**
 * This thread's one `Text`. The caller must be done with its bytes before any user code runs, since that may use it
 * too.
 */
export function sharedText(): Text {
  return (shared ??= new Text());
}
