/** A zram disk: numbered pages in a pool, and a shared table of where each is. Threads work on distinct pages. */
import { type Handle, Pool } from '../../index.js';
import { countPage, type Tally } from '../../zram/mm-stat.js';
import { decodePage, encodePage, Form, WORD_BYTES } from '../../zram/page-codec.js';
import { PAGE_SIZE } from './files.js';

export interface DiskBuffers {
  readonly pool: SharedArrayBuffer;
  readonly table: SharedArrayBuffer;
}

export function createTable(pages: number): SharedArrayBuffer {
  return new SharedArrayBuffer(pages * (WORD_BYTES + 1));
}

export class Disk {
  readonly pool: Pool;
  /** Each page has 8 bytes: its handle, or the word that fills a same-filled page. These are two views of them. */
  readonly #handles: Float64Array;
  readonly #words: Uint8Array;
  /** For each page its `Form` plus 1, or 0 if it is not stored. */
  readonly #forms: Uint8Array;
  readonly #stored: Uint8Array = new Uint8Array(PAGE_SIZE);

  constructor({ pool, table }: DiskBuffers) {
    const pages = table.byteLength / (WORD_BYTES + 1);
    this.pool = Pool.attach(pool);
    this.#handles = new Float64Array(table, 0, pages);
    this.#words = new Uint8Array(table, 0, pages * WORD_BYTES);
    this.#forms = new Uint8Array(table, pages * WORD_BYTES);
  }

  has(page: number): boolean {
    return this.#forms[page] !== 0;
  }

  write(page: number, data: Uint8Array, tally: Tally): void {
    const { form, bytes } = encodePage(data, this.pool.hugeClassSize, true);
    if (form === Form.Same) this.#words.set(bytes, page * WORD_BYTES);
    else this.#handles[page] = this.pool.put(bytes);
    this.#forms[page] = form + 1;
    countPage(tally, form, PAGE_SIZE, bytes.length);
  }

  /** Returns false if what is stored cannot be decoded. */
  read(page: number, target: Uint8Array): boolean {
    const form: Form = this.#forms[page] - 1;
    const stored =
      form === Form.Same
        ? this.#words.subarray(page * WORD_BYTES, (page + 1) * WORD_BYTES)
        : this.#stored.subarray(0, this.pool.readInto(this.#handles[page] as Handle, this.#stored));
    return decodePage(form, stored, target, 0, PAGE_SIZE);
  }

  discard(page: number): void {
    if (this.has(page) && this.#forms[page] - 1 !== Form.Same) this.pool.free(this.#handles[page] as Handle);
    this.#forms[page] = 0;
  }
}
