/**
 * Encodes and decodes the value of a record. It is cut into pages, and each is stored as Linux's zram would store it.
 */
import { type Bytes, toBytes } from '../../arguments.js';
import { ZsmallocError } from '../../errors.js';
import { sharedText, TextReader } from '../../platform/text.js';
import { compress, decompress, type Dictionary, decompressShort, memory } from '../../zram/lz4.js';
import { countPage, emptyTally, type Tally } from '../../zram/mm-stat.js';
import { decodePage, encodePage, Form, isSameFilled, WORD_BYTES } from '../../zram/page-codec.js';
import { keyEnd } from './key.js';
import { type CacheRecord, Field } from './record.js';

const enum Bits {
  FormMask = 7,
  Paged = 4,
  WithDictionary = 5,
  LengthShift = 3,
}

export const MAX_VALUE_BYTES: number = 64 * 2 ** 20;
/**
 * The lengths of the values that use a dictionary, and may be its samples. Shorter ones cannot shrink, and longer ones
 * need none.
 */
export const SMALL_VALUES: { readonly from: number; readonly to: number } = { from: 20, to: 4096 };
const LEAST_SAVING = 4;
/** Up to this length a block is copied to the codec word by word. A longer one is copied faster as a whole. */
const SHORT_BLOCK_BYTES = 256;

let decompressedText: TextReader | undefined;

/** How a cache's values are cut and compressed. */
export interface Paging {
  readonly pageSize: number;
  readonly hugeClassSize: number;
  readonly compression: boolean;
  /** The cache's dictionary, once it has one. */
  readonly dictionary: Dictionary | undefined;
}

/** Returns a value's bytes. Those of a string are valid until the next use of `sharedText`. */
export function toValueBytes(value: Bytes | string): Uint8Array {
  if (typeof value === 'string' && value.length > MAX_VALUE_BYTES) throw valueTooLarge(value.length);
  const bytes =
    typeof value === 'string'
      ? sharedText().encode(value)
      : toBytes('A value that is not a string (for objects, see namespace)', value);
  if (bytes.length > MAX_VALUE_BYTES) throw valueTooLarge(bytes.length);
  return bytes;
}

function valueTooLarge(length: number): ZsmallocError {
  return new ZsmallocError(
    'ERR_ZS_TOO_LARGE',
    `A value of ${length} bytes or more is larger than the limit, ${MAX_VALUE_BYTES}. Split it over several keys.`,
  );
}

/** Appends the encoded value to `record`, which holds a key. */
export function encodeValue(record: CacheRecord, value: Uint8Array, paging: Paging): void {
  let form: number = Bits.Paged;
  if (value.length > paging.pageSize) {
    encodePages(record, value, paging);
  } else if (encodeWithDictionary(record, value, paging)) {
    form = Bits.WithDictionary;
  } else {
    const encoded = encodePage(value, paging.hugeClassSize, paging.compression);
    record.append(encoded.bytes);
    form = encoded.form;
  }
  record.view.setInt32(Field.ValueWord, (value.length << Bits.LengthShift) | form, true);
}

function encodeWithDictionary(record: CacheRecord, value: Uint8Array, { dictionary, hugeClassSize }: Paging): boolean {
  if (
    dictionary === undefined ||
    value.length < SMALL_VALUES.from ||
    value.length > SMALL_VALUES.to ||
    isSameFilled(value)
  )
    return false;
  const block = compress(value, Math.min(hugeClassSize - 1, value.length - LEAST_SAVING), dictionary);
  if (block !== undefined) record.append(block);
  return block !== undefined;
}

function encodePages(record: CacheRecord, value: Uint8Array, { pageSize, hugeClassSize, compression }: Paging): void {
  const summary = record.length;
  record.reserve(summary + Field.SummaryBytes + value.length + 4 * Math.ceil(value.length / pageSize));
  record.length += Field.SummaryBytes;
  const { view } = record;
  const tally = emptyTally();
  let run = 0;
  for (let start = 0; start < value.length; start += pageSize) {
    const page = value.subarray(start, start + pageSize);
    const { form, bytes } = encodePage(page, hugeClassSize, compression);
    countPage(tally, form, page.length, bytes.length);
    if (form === Form.Same && run !== 0 && bytes.every((byte, i) => byte === record.bytes[run + 4 + i])) {
      view.setInt32(run, view.getInt32(run, true) + (1 << Bits.LengthShift), true);
      continue;
    }
    // A frame word holds the form and a count: of the stored bytes, or for same-filled pages, of the pages in the run.
    run = form === Form.Same ? record.length : 0;
    view.setInt32(record.length, ((form === Form.Same ? 1 : bytes.length) << Bits.LengthShift) | form, true);
    record.length += 4;
    record.append(bytes);
  }
  view.setInt32(summary, tally.storedBytes, true);
  view.setInt32(summary + 4, tally.samePages, true);
  view.setInt32(summary + 8, tally.hugePages, true);
}

export function valueLength(record: CacheRecord): number {
  return record.view.getInt32(Field.ValueWord, true) >>> Bits.LengthShift;
}

/**
 * Returns the length of a value that is stored uncompressed and not in pages, given its value word. For any other it
 * returns -1.
 */
export function rawLength(valueWord: number): number {
  return (valueWord & Bits.FormMask) === Form.Raw ? valueWord >>> Bits.LengthShift : -1;
}

/** What a record of `recordBytes` adds to `mm_stat`. Only its start, up to the summary, need be loaded. */
export function tallyOf(record: CacheRecord, recordBytes: number): Tally {
  const { view } = record;
  const start = keyEnd(record);
  const form = view.getInt32(Field.ValueWord, true) & Bits.FormMask;
  const tally = emptyTally();
  if (form !== Bits.Paged) {
    countPage(tally, form, valueLength(record), recordBytes - start);
    return tally;
  }
  tally.plainBytes = valueLength(record);
  tally.storedBytes = view.getInt32(start, true);
  tally.samePages = view.getInt32(start + 4, true);
  tally.hugePages = view.getInt32(start + 8, true);
  return tally;
}

/** Writes the value of `record` to the start of `target`. Returns false if the record is malformed. */
export function decodeValue(record: CacheRecord, target: Uint8Array, paging: Paging): boolean {
  const { pageSize } = paging;
  const length = valueLength(record);
  const form = record.view.getInt32(Field.ValueWord, true) & Bits.FormMask;
  let at = keyEnd(record);
  if (at > record.length) return false;
  if (form === Bits.WithDictionary) {
    const plain = decompress(record.slice(at, record.length - at), length, paging.dictionary);
    if (plain !== undefined) target.set(plain);
    return plain !== undefined;
  }
  if (form !== Bits.Paged) return decodePage(form, record.slice(at, record.length - at), target, 0, length);
  at += Field.SummaryBytes;
  for (let done = 0; done < length;) {
    if (at + 4 > record.length) return false;
    const frame = record.view.getInt32(at, true);
    const isRun = (frame & Bits.FormMask) === Form.Same;
    const stored = isRun ? WORD_BYTES : frame >>> Bits.LengthShift;
    const plain = Math.min(length - done, isRun ? (frame >>> Bits.LengthShift) * pageSize : pageSize);
    if (at + 4 + stored > record.length) return false;
    if (!decodePage(frame & Bits.FormMask, record.slice(at + 4, stored), target, done, plain)) return false;
    at += 4 + stored;
    done += plain;
  }
  return at === record.length;
}

/**
 * Decodes a short compressed value, which lies from `start` to `end`, as a string. Returns `undefined` for any other
 * value.
 */
export function decodeShortString(
  valueWord: number,
  view: DataView,
  start: number,
  end: number,
  paging: Paging,
): string | undefined {
  const form = valueWord & Bits.FormMask;
  const length = valueWord >>> Bits.LengthShift;
  if ((form !== Bits.WithDictionary && form !== Form.Lz4) || end - start > SHORT_BLOCK_BYTES) return undefined;
  const isWhole = decompressShort(view, start, end, length, form === Form.Lz4 ? undefined : paging.dictionary);
  return isWhole ? (decompressedText ??= new TextReader(memory)).read(0, length) : undefined;
}

/** The value of `record` as a string, or `undefined` if the record is malformed. */
export function decodeString(record: CacheRecord, paging: Paging): string | undefined {
  const length = valueLength(record);
  const word = record.view.getInt32(Field.ValueWord, true);
  const at = keyEnd(record);
  if (record.hasDefaultBuffer && rawLength(word) >= 0 && at + length === record.length)
    return record.text.read(at, record.length);
  const expanded = decodeShortString(word, record.view, at, record.length, paging);
  if (expanded !== undefined) return expanded;
  const text = sharedText();
  const space = text.scratchFor(length);
  return decodeValue(record, space, paging) ? text.decode(space, length) : undefined;
}
