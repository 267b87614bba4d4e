/** Encodes one page of data as Linux's zram does. `SharedCache` and `zsmalloc pack` both use it. */
import { appendToStream, compress, compressNext, decompress, decompressNext } from './lz4.js';

export const enum Form {
  /** Uncompressed, because it is too short, compression saved too little, or compression is off. */
  Raw,
  Lz4,
  /** One repeated word, of which one copy is kept. */
  Same,
  /** Uncompressed, because even compressed it would take a whole page. */
  Huge,
}

export const WORD_BYTES: number = 8;
/** Shorter data rarely shrinks by a size class. */
const COMPRESS_FROM = 128;
const SAME_FROM = 32;
/** Compression must save one step between size classes. */
const LEAST_SAVING = 16;

export interface Encoded {
  readonly form: Form;
  /** The bytes to store. They are valid until the next call of this module. */
  readonly bytes: Uint8Array;
}

export function isSameFilled(page: Uint8Array): boolean {
  if (page.length < SAME_FROM) return false;
  for (let i = page.length - 1; i >= WORD_BYTES; i--) if (page[i] !== page[i - WORD_BYTES]) return false;
  return true;
}

/** Chooses a form for `page`, which may be shorter than a whole page, and encodes it. */
export function encodePage(page: Uint8Array, hugeClassSize: number, compression: boolean): Encoded {
  if (isSameFilled(page)) return { form: Form.Same, bytes: page.subarray(0, WORD_BYTES) };
  if (!compression || page.length < COMPRESS_FROM) return { form: Form.Raw, bytes: page };
  const block = compress(page, Math.min(hugeClassSize - 1, page.length - LEAST_SAVING));
  if (block !== undefined) return { form: Form.Lz4, bytes: block };
  return { form: page.length < hugeClassSize ? Form.Raw : Form.Huge, bytes: page };
}

/** Restores `length` bytes at `target[at]`. Returns false if `stored` cannot be what `encodePage` gave. */
export function decodePage(form: Form, stored: Uint8Array, target: Uint8Array, at: number, length: number): boolean {
  if (form === Form.Same) {
    if (stored.length !== WORD_BYTES || length < WORD_BYTES) return false;
    target.set(stored, at);
    for (let done = WORD_BYTES; done < length; done *= 2) {
      target.copyWithin(at + done, at, at + Math.min(done, length - done));
    }
    return true;
  }
  const plain = form === Form.Lz4 ? decompress(stored, length) : stored;
  if (plain?.length !== length) return false;
  target.set(plain, at);
  return true;
}

/** As `encodePage`, for the next page of an LZ4 stream. Same-filled pages are left out of the stream. */
export function encodeNextPage(page: Uint8Array, hugeClassSize: number, compression: boolean): Encoded {
  if (!compression || isSameFilled(page)) return encodePage(page, hugeClassSize, false);
  const block = compressNext(page, Math.min(hugeClassSize - 1, page.length - LEAST_SAVING));
  if (block !== undefined) return { form: Form.Lz4, bytes: block };
  return { form: page.length < hugeClassSize ? Form.Raw : Form.Huge, bytes: page };
}

/** As `decodePage`, for what `encodeNextPage` gave. */
export function decodeNextPage(
  form: Form,
  stored: Uint8Array,
  target: Uint8Array,
  at: number,
  length: number,
  compression: boolean,
): boolean {
  if (form === Form.Lz4) {
    const plain = decompressNext(stored, length);
    return plain !== undefined && decodePage(Form.Raw, plain, target, at, length);
  }
  if (!decodePage(form, stored, target, at, length)) return false;
  if (compression && form !== Form.Same) appendToStream(stored);
  return true;
}
