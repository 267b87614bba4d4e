/**
 * A key and its value as one run of bytes, in little-endian words:
 *
 *   value word    the value's length, and its `Form` or `Paged`
 *   key word      the key's length in bytes, and whether it is UTF-16 rather than Latin-1
 *   key           padded with zeros to 8 bytes, so that a raw value is aligned for a fast copy
 *   value         of up to a page: the page as `encodePage` gave it, or a block that refers to the dictionary
 *                 longer: a summary of three words, then for each page a frame word and the page.
 *                 One frame covers a whole run of pages that repeat the same word.
 */
import { TextReader } from '../../platform/text.js';

export const enum Field {
  ValueWord = 0,
  KeyWord = 4,
  Key = 8,
  SummaryBytes = 12,
}

/** Holds any key, and a value of one page of any size. */
const DEFAULT_BUFFER_BYTES = 96 * 1024;

/** Private memory in which a record is built or taken apart. */
export class CacheRecord {
  buffer: ArrayBuffer;
  bytes: Uint8Array<ArrayBuffer>;
  view: DataView;
  /** How many bytes are in use. */
  length: number = 0;
  /** The hash of its key, once `Table.putKey` has put one. */
  hash: number = 0;
  /** For one that a lookup has loaded: its head in the index, and that node's tag and expiry then. */
  head: number = 0;
  tag: number = 0;
  expiry: number = 0;
  readonly #defaultBuffer: ArrayBuffer = new ArrayBuffer(DEFAULT_BUFFER_BYTES);
  /** Reads the memory in which any record of up to a page lies. */
  readonly text: TextReader = new TextReader(this.#defaultBuffer);

  constructor() {
    this.buffer = this.#defaultBuffer;
    this.bytes = new Uint8Array(this.buffer);
    this.view = new DataView(this.buffer);
  }

  /** Makes room for `length` bytes in all, and keeps those in use. */
  reserve(length: number): void {
    if (length <= this.bytes.length) return;
    const grown = new Uint8Array(length);
    grown.set(this.slice(0, this.length));
    this.#use(grown.buffer);
  }

  get hasDefaultBuffer(): boolean {
    return this.buffer === this.#defaultBuffer;
  }

  /** Lets go of the memory that a large value needed. */
  shrink(): void {
    if (this.buffer !== this.#defaultBuffer) this.#use(this.#defaultBuffer);
  }

  /** A view, not a copy. */
  slice(start: number, length: number): Uint8Array<ArrayBuffer> {
    return new Uint8Array(this.buffer, start, length);
  }

  append(bytes: Uint8Array): void {
    this.bytes.set(bytes, this.length);
    this.length += bytes.length;
  }

  #use(buffer: ArrayBuffer): void {
    const bytes = new Uint8Array(buffer);
    const view = new DataView(buffer);
    // Three plain stores, which no exception can part.
    this.buffer = buffer;
    this.bytes = bytes;
    this.view = view;
  }
}
