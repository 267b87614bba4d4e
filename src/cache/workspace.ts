/** Private memory in which records are built and taken apart. Browsers refuse text calls on shared memory. */

/** Holds any key, and a value of one page of any size. */
const USUAL_BYTES = 96 * 1024;

export class Workspace {
  buffer: ArrayBuffer;
  bytes: Uint8Array<ArrayBuffer>;
  view: DataView;
  /** How many bytes are in use. */
  length: number = 0;
  readonly #usual: ArrayBuffer = new ArrayBuffer(USUAL_BYTES);

  constructor() {
    this.buffer = this.#usual;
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

  /** Lets go of the memory that a large value needed. */
  shrink(): void {
    if (this.buffer !== this.#usual) this.#use(this.#usual);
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
