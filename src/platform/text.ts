/** Strings as UTF-8. The coders are made when they are first wanted, since an AudioWorklet has none. */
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

/** Node's own decoder, by the name that `Buffer.prototype.toString` calls it. It starts three times as fast as the web's. */
export interface Utf8Slicer {
  utf8Slice(start: number, end: number): string;
}

/** Decodes these bytes where they lie, even in shared memory. Only Node has one. */
export function slicerOf({ buffer, byteOffset, length }: Uint8Array): Utf8Slicer | undefined {
  const view = isNode() ? (Buffer.from(buffer, byteOffset, length) as Partial<Utf8Slicer>) : undefined;
  return view?.utf8Slice && (view as Utf8Slicer);
}

/** Decodes UTF-8 in one piece of private memory. Browsers refuse shared memory for that. */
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

/** Private memory for one string's UTF-8. */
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

  /** Room for `length` bytes that are to be decoded: this memory if they fit. */
  scratchFor(length: number): Uint8Array<ArrayBuffer> {
    return length <= SCRATCH_BYTES ? this.#bytes : new Uint8Array(length);
  }

  decode(space: Uint8Array<ArrayBuffer>, length: number): string {
    return space === this.#bytes ? this.#reader.read(0, length) : textOf(space.subarray(0, length));
  }
}

/** This thread's, for a caller that is done with it before any code of a user's runs. */
export function sharedText(): Text {
  return (shared ??= new Text());
}
