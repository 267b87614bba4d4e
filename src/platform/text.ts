/**
 * Converts strings to and from UTF-8. The encoder and decoder are made at first use, since an AudioWorklet has neither.
 */
import { invalidArgument, ZsmallocError } from '../errors.js';
import { builtin, isNode } from './host.js';

const SCRATCH_BYTES = 96 * 1024;
const MOST_REUSED_BYTES = 2 ** 24;

/** Whether `Buffer` is native code that reads and writes shared memory. Deno's is neither. */
const HAS_BUFFER: boolean = isNode() || globalThis.process?.versions?.bun !== undefined;

let encoder: TextEncoder | undefined;
let decoder: TextDecoder | undefined;
let longScratch: WeakRef<Buffer<ArrayBuffer>> | undefined;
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

function assertWellFormed(text: string): void {
  if (text.isWellFormed()) return;
  throw invalidArgument('A string value', 'well-formed, with no lone surrogate (see toWellFormed)', text);
}

function fitsScratch(text: string): boolean {
  return text.length * 3 <= SCRATCH_BYTES;
}

/**
 * Whether the string's UTF-8 is sure to fit in memory that is reused. Encoding it there and copying it is faster than
 * measuring it first, which can take seven times as long as encoding it.
 */
function fitsLongScratch(text: string): boolean {
  return text.length * 3 <= MOST_REUSED_BYTES;
}

function encodeLong(text: string): Uint8Array<ArrayBuffer> {
  const memory = longScratchFor(fitsLongScratch(text) ? 3 * text.length : Buffer.byteLength(text));
  return plainView(memory.subarray(0, memory.write(text)));
}

/** At least `length` bytes. They are reused until the next garbage collection, since fresh memory is slow to touch. */
function longScratchFor(length: number): Buffer<ArrayBuffer> {
  const last = longScratch?.deref();
  if (last !== undefined && last.length >= length) return last;
  const memory = Buffer.allocUnsafeSlow(length);
  if (length <= MOST_REUSED_BYTES) longScratch = new WeakRef(memory);
  return memory;
}

function plainView({ buffer, byteOffset, length }: Buffer<ArrayBuffer>): Uint8Array<ArrayBuffer> {
  return new Uint8Array(buffer, byteOffset, length);
}

/** A string that is to be encoded straight into its place, and the length of its UTF-8. */
export class LongText {
  readonly text: string;
  readonly length: number;

  private constructor(text: string) {
    this.text = text;
    this.length = Buffer.byteLength(text);
  }

  /**
   * Returns `undefined` if `Text.encode` and a copy are faster for this string, or the runtime cannot encode in place.
   */
  static of(text: string): LongText | undefined {
    if (fitsLongScratch(text) || !HAS_BUFFER) return undefined;
    assertWellFormed(text);
    return new LongText(text);
  }

  /** `target` has just the right length, and may be shared memory. */
  writeTo(target: Uint8Array): void {
    Buffer.from(target.buffer, target.byteOffset, target.length).write(this.text);
  }
}

/**
 * Decodes bytes in place, even in shared memory, if they are all ASCII and the runtime can. Other text is left to be
 * decoded from a private copy: a UTF-8 decoder measures in one pass and writes in a second, so it could overrun its
 * string if another thread changed the bytes in between.
 */
export function asciiTextOf(bytes: Uint8Array): string | undefined {
  if (!HAS_BUFFER || !builtin('buffer')?.isAscii(bytes)) return undefined;
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('latin1');
}

/** A private scratch buffer that holds the UTF-8 of one string at a time. */
export class Text {
  readonly #memory: ArrayBuffer = new ArrayBuffer(SCRATCH_BYTES);
  readonly #bytes: Uint8Array<ArrayBuffer> = new Uint8Array(this.#memory);
  readonly #buffer: Buffer | undefined = isNode() ? Buffer.from(this.#memory) : undefined;
  readonly #reader: TextReader = new TextReader(this.#memory);

  /** The UTF-8 of `text`. It is valid until the next call of `encode` or `scratchFor`. */
  encode(text: string): Uint8Array<ArrayBuffer> {
    assertWellFormed(text);
    const fits = fitsScratch(text);
    if (fits && this.#buffer !== undefined) return new Uint8Array(this.#memory, 0, this.#buffer.write(text));
    if (!fits && HAS_BUFFER) return encodeLong(text);
    encoder ??= (assertCoders(), new TextEncoder());
    return fits ? new Uint8Array(this.#memory, 0, encoder.encodeInto(text, this.#bytes).written) : encoder.encode(text);
  }

  /** Returns space for at least `length` bytes that are to be decoded. */
  scratchFor(length: number): Uint8Array<ArrayBuffer> {
    if (length <= SCRATCH_BYTES) return this.#bytes;
    return HAS_BUFFER ? plainView(longScratchFor(length)) : new Uint8Array(length);
  }

  decode(space: Uint8Array<ArrayBuffer>, length: number): string {
    if (space === this.#bytes) return this.#reader.read(0, length);
    return slicerOf(space)?.utf8Slice(0, length) ?? textOf(space.subarray(0, length));
  }
}

/**
 * This thread's one `Text`. The caller must be done with its bytes before any user code runs, since that may use it
 * too.
 */
export function sharedText(): Text {
  return (shared ??= new Text());
}
