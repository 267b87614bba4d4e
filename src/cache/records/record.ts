/**
 * Defines a record: a key and its value as one run of bytes. Its words are little-endian.
 *
 *   value word    the value's length, and the form in which it is stored (see `value.ts`)
 *   key word      the key's length in bytes, and whether it is UTF-16 rather than Latin-1
 *   key           padded with zeros to 8 bytes, so that an uncompressed value is aligned for a fast copy
 *   stale window  only if the value word says so: the expiry and `staleMs`, as doubles
 *   value         up to a page: what `encodePage` made of it, or an LZ4 block that refers to the dictionary
 *                 longer: a summary of three words, and then the pages, as `pages.ts` describes
 */
import { TextReader } from '../../platform/text.js';

export const enum Field {
  ValueWord = 0,
  KeyWord = 4,
  Key = 8,
  WindowBytes = 16,
  SummaryBytes = 12,
}

/** The default buffer holds any key with a value of one page, whatever the page size. */
const DEFAULT_BUFFER_BYTES = 96 * 1024;

/** Private memory in which a record is built or taken apart. */
export class CacheRecord {
  buffer: ArrayBuffer;
  bytes: Uint8Array<ArrayBuffer>;
  view: DataView;
  /** How many bytes are in use. */
  length: number = 0;
  /** The hash of its key, which `Table.writeKey` sets. */
  hash: number = 0;
  /** For a record that a lookup copied: its head in the index, and that node's tag and expiry at the time. */
  head: number = 0;
  tag: number = 0;
  expiry: number = 0;
  readonly #defaultBuffer: ArrayBuffer = new ArrayBuffer(DEFAULT_BUFFER_BYTES);
  /** Decodes text from the default buffer, which holds any record of up to a page. */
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
    grown.set(this.viewOf(0, this.length));
    this.#use(grown.buffer);
  }

  get hasDefaultBuffer(): boolean {
    return this.buffer === this.#defaultBuffer;
  }

  /** Returns to the default buffer, so that the memory of a large value can be collected. */
  releaseLargeBuffer(): void {
    if (this.buffer !== this.#defaultBuffer) this.#use(this.#defaultBuffer);
  }

  /** A view, not a copy. */
  viewOf(start: number, length: number): Uint8Array<ArrayBuffer> {
    return new Uint8Array(this.buffer, start, length);
  }

  append(bytes: Uint8Array): void {
    this.bytes.set(bytes, this.length);
    this.length += bytes.length;
  }

  #use(buffer: ArrayBuffer): void {
    const bytes = new Uint8Array(buffer);
    const view = new DataView(buffer);
    // No call comes between these stores, so a stack overflow cannot leave them inconsistent.
    this.buffer = buffer;
    this.bytes = bytes;
    this.view = view;
  }
}
