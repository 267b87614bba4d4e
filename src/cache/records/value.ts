/**
 * Encodes and decodes the value of a record. It is cut into pages, and each is stored as Linux's zram would store it.
 */
import { type Bytes, toBytes } from '../../arguments.js';
import { ZsmallocError } from '../../errors.js';
import { sharedText, TextReader } from '../../platform/text.js';
import { compress, decompress, type Dictionary, decompressShort, memory } from '../../zram/lz4.js';
import { countPage, emptyTally, type Tally } from '../../zram/mm-stat.js';
import { decodePage, encodePage, Form, isSameFilled } from '../../zram/page-codec.js';
import { keyEnd } from './key.js';
import { decodeFrames, encodePages, type PageSettings } from './pages.js';
import { type CacheRecord, Field } from './record.js';

const enum Bits {
  FormMask = 7,
  /** These continue the numbers of `Form`. `pages.ts` describes the framed and flat shapes of a value that is longer than a page. */
  Framed = 4,
  WithDictionary = 5,
  Flat = 6,
  LengthShift = 3,
  LengthMask = 0x7ffffff,
  HasStaleWindow = 1 << 30,
}

export const MAX_VALUE_BYTES: number = 64 * 2 ** 20;
/**
 * The lengths of the values that use a dictionary, and may be its samples. Shorter ones cannot shrink, and longer ones
 * need none.
 */
export const SMALL_VALUES: { readonly from: number; readonly to: number } = { from: 20, to: 4096 };
const LEAST_SAVING = 4;
/** Up to this length a block is copied to the codec word by word. A longer one is copied faster as a whole. */
const SHORT_BLOCK_BYTES = 1024;

let decompressedText: TextReader | undefined;

/** How a cache's values are cut and compressed. */
export interface Paging extends PageSettings {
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

/** The time after `expiry` for which `fetch` may still return a value. */
export interface StaleWindow {
  readonly expiry: number;
  readonly staleMs: number;
}

/** How many bytes lie between the key and the value, from the value word. */
export function windowBytes(valueWord: number): number {
  return (valueWord & Bits.HasStaleWindow) === 0 ? 0 : Field.WindowBytes;
}

export function valueStart(record: CacheRecord): number {
  return keyEnd(record) + windowBytes(record.view.getInt32(Field.ValueWord, true));
}

export function staleWindowOf(record: CacheRecord): StaleWindow | undefined {
  const at = keyEnd(record);
  if (at === valueStart(record)) return undefined;
  return { expiry: record.view.getFloat64(at, true), staleMs: record.view.getFloat64(at + 8, true) };
}

function lengthOf(valueWord: number): number {
  return (valueWord >> Bits.LengthShift) & Bits.LengthMask;
}

/** Appends the stale window, if there is one, and the encoded value to `record`, which holds a key. */
export function encodeValue(
  record: CacheRecord,
  value: Uint8Array,
  paging: Paging,
  window: StaleWindow | undefined,
): void {
  if (window !== undefined) {
    record.view.setFloat64(record.length, window.expiry, true);
    record.view.setFloat64(record.length + 8, window.staleMs, true);
    record.length += Field.WindowBytes;
  }
  let form: number;
  if (value.length > paging.pageSize) {
    form = encodePages(record, value, paging) ? Bits.Flat : Bits.Framed;
  } else if (encodeWithDictionary(record, value, paging)) {
    form = Bits.WithDictionary;
  } else {
    const encoded = encodePage(value, paging.hugeClassSize, paging.compression);
    record.append(encoded.bytes);
    form = encoded.form;
  }
  record.view.setInt32(
    Field.ValueWord,
    (value.length << Bits.LengthShift) | form | (window === undefined ? 0 : Bits.HasStaleWindow),
    true,
  );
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

export function valueLength(record: CacheRecord): number {
  return lengthOf(record.view.getInt32(Field.ValueWord, true));
}

/**
 * Returns the length of a value that is stored uncompressed and not in pages, given its value word. For any other it
 * returns -1.
 */
export function rawLength(valueWord: number): number {
  return (valueWord & Bits.FormMask) === Form.Raw ? lengthOf(valueWord) : -1;
}

/** Returns the length of a flat value, from its value word. For any other it returns -1. */
export function flatLength(valueWord: number): number {
  return (valueWord & Bits.FormMask) === Bits.Flat ? lengthOf(valueWord) : -1;
}

/** What a record of `recordBytes` adds to `mm_stat`. Only its start, up to the summary, need be loaded. */
export function tallyOf(record: CacheRecord, recordBytes: number): Tally {
  const { view } = record;
  const start = valueStart(record);
  const form = view.getInt32(Field.ValueWord, true) & Bits.FormMask;
  const tally = emptyTally();
  if (form !== Bits.Framed && form !== Bits.Flat) {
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
  const length = valueLength(record);
  const form = record.view.getInt32(Field.ValueWord, true) & Bits.FormMask;
  const at = valueStart(record);
  if (at > record.length) return false;
  if (form === Bits.WithDictionary) {
    const plain = decompress(record.viewOf(at, record.length - at), length, paging.dictionary);
    if (plain !== undefined) target.set(plain);
    return plain !== undefined;
  }
  if (form === Bits.Framed) return decodeFrames(record, at + Field.SummaryBytes, target, length, paging);
  if (form !== Bits.Flat) return decodePage(form, record.viewOf(at, record.length - at), target, 0, length);
  return (
    at + Field.SummaryBytes + length === record.length &&
    decodePage(Form.Raw, record.viewOf(at + Field.SummaryBytes, length), target, 0, length)
  );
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
  const length = lengthOf(valueWord);
  if ((form !== Bits.WithDictionary && form !== Form.Lz4) || end - start > SHORT_BLOCK_BYTES) return undefined;
  const isWhole = decompressShort(view, start, end, length, form === Form.Lz4 ? undefined : paging.dictionary);
  return isWhole ? (decompressedText ??= new TextReader(memory)).read(0, length) : undefined;
}

/** The value of `record` as a string, or `undefined` if the record is malformed. */
export function decodeString(record: CacheRecord, paging: Paging): string | undefined {
  const length = valueLength(record);
  const word = record.view.getInt32(Field.ValueWord, true);
  const at = valueStart(record);
  if (record.hasDefaultBuffer && rawLength(word) >= 0 && at + length === record.length)
    return record.text.read(at, record.length);
  const expanded = decodeShortString(word, record.view, at, record.length, paging);
  if (expanded !== undefined) return expanded;
  const text = sharedText();
  const space = text.scratchFor(length);
  return decodeValue(record, space, paging) ? text.decode(space, length) : undefined;
}
