/** Collects a snapshot's value that is longer than the cache, and that may still fit once it is compressed. */
import { STREAM_HISTORY_BYTES, startStream } from '../../zram/lz4.js';
import { decodeNextPage, type Encoded, encodeNextPage, Form } from '../../zram/page-codec.js';
import type { PageSettings } from './pages.js';

/** Each batch first compresses the history again, so it is several times as long as that. Every page size divides it. */
const BATCH_BYTES = 8 * STREAM_HISTORY_BYTES;
/** The cache itself may compress the value slightly better, and it has the last word on what fits. */
const MARGIN = 1.125;

/** It keeps the pages compressed as the cache would, and drops them all once they exceed `mostBytes`. */
export class PageCollector {
  readonly #settings: PageSettings;
  readonly #length: number;
  readonly #batch: Uint8Array;
  /** Copies of the latest pages that the next may refer to. Other calls use the codec between batches, so it cannot keep them. */
  readonly #history: Uint8Array[] = [];
  #pages: Encoded[] = [];
  #received: number = 0;
  #bytesLeft: number;

  constructor(settings: PageSettings, length: number, mostBytes: number) {
    this.#settings = settings;
    this.#length = length;
    this.#batch = new Uint8Array(Math.min(length, BATCH_BYTES));
    this.#bytesLeft = MARGIN * mostBytes;
  }

  push(bytes: Uint8Array): void {
    for (let at = 0; at < bytes.length && this.#bytesLeft >= 0;) {
      const filled = this.#received % BATCH_BYTES;
      const count = Math.min(BATCH_BYTES - filled, bytes.length - at);
      this.#batch.set(bytes.subarray(at, at + count), filled);
      this.#received += count;
      at += count;
      if (filled + count === BATCH_BYTES || this.#received === this.#length)
        this.#keep(this.#batch.subarray(0, filled + count));
    }
  }

  /** The whole value, or `undefined` if it cannot fit. */
  take(): Uint8Array | undefined {
    if (this.#bytesLeft < 0) return undefined;
    const { pageSize, compression } = this.#settings;
    const value = new Uint8Array(this.#length);
    startStream();
    for (const [i, { form, bytes }] of this.#pages.entries())
      decodeNextPage(form, bytes, value, i * pageSize, Math.min(pageSize, this.#length - i * pageSize), compression);
    return value;
  }

  #keep(batch: Uint8Array): void {
    const { pageSize, hugeClassSize, compression } = this.#settings;
    const history = this.#history;
    startStream();
    for (const page of history) encodeNextPage(page, hugeClassSize, compression);
    for (let start = 0; start < batch.length; start += pageSize) {
      const page = batch.subarray(start, start + pageSize);
      const { form, bytes } = encodeNextPage(page, hugeClassSize, compression);
      this.#pages.push({ form, bytes: bytes.slice() });
      // A record keeps one word for a whole run of same-filled pages, so they count as nothing. Nor are they in the stream.
      if (form === Form.Same) continue;
      this.#bytesLeft -= bytes.length;
      if (history.push(page) > STREAM_HISTORY_BYTES / pageSize) history.shift();
    }
    history.forEach((page, i) => (history[i] = page.slice()));
    if (this.#bytesLeft < 0) this.#pages = [];
  }
}
