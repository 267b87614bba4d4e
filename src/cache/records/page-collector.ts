/** Collects a snapshot's value that is longer than the cache, and that may still fit once it is compressed. */
import { decodePage, type Encoded, encodePage, Form } from '../../zram/page-codec.js';
import type { Paging } from './value.js';

/** It keeps the pages compressed as the cache would, and drops them all once they exceed `mostBytes`. */
export class PageCollector {
  readonly #paging: Paging;
  readonly #length: number;
  readonly #page: Uint8Array;
  #pages: Encoded[] = [];
  #received: number = 0;
  #bytesLeft: number;

  constructor(paging: Paging, length: number, mostBytes: number) {
    this.#paging = paging;
    this.#length = length;
    this.#page = new Uint8Array(paging.pageSize);
    this.#bytesLeft = mostBytes;
  }

  push(bytes: Uint8Array): void {
    const { pageSize } = this.#paging;
    for (let at = 0; at < bytes.length && this.#bytesLeft >= 0;) {
      const filled = this.#received % pageSize;
      const count = Math.min(pageSize - filled, bytes.length - at);
      this.#page.set(bytes.subarray(at, at + count), filled);
      this.#received += count;
      at += count;
      if (filled + count === pageSize || this.#received === this.#length)
        this.#keep(this.#page.subarray(0, filled + count));
    }
  }

  /** The whole value, or `undefined` if it cannot fit. */
  take(): Uint8Array | undefined {
    if (this.#bytesLeft < 0) return undefined;
    const { pageSize } = this.#paging;
    const value = new Uint8Array(this.#length);
    for (const [i, { form, bytes }] of this.#pages.entries())
      decodePage(form, bytes, value, i * pageSize, Math.min(pageSize, this.#length - i * pageSize));
    return value;
  }

  #keep(page: Uint8Array): void {
    const { form, bytes } = encodePage(page, this.#paging.hugeClassSize, this.#paging.compression);
    // A record keeps one word for a whole run of same-filled pages, so they count as nothing.
    if (form !== Form.Same) this.#bytesLeft -= bytes.length;
    if (this.#bytesLeft < 0) this.#pages = [];
    else this.#pages.push({ form, bytes: bytes.slice() });
  }
}
