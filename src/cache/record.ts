/**
 * A key and its value as one run of bytes, in little-endian words:
 *
 *   value word    the value's length, and its `Form` or `Paged`
 *   key word      the key's length in bytes, and whether it is UTF-16 rather than Latin-1
 *   key           padded with zeros to 8 bytes, so that a raw value is aligned for a fast copy
 *   value         of up to a page: the page as `encodePage` gave it
 *                 longer: a summary of three words, then for each page a frame word and the page.
 *                 One frame covers a whole run of pages that repeat the same word.
 */
import { type Bytes, toBytes } from '../arguments.js';
import { invalidArgument, ZsmallocError } from '../errors.js';
import { countPage, emptyTally, type Tally } from '../zram/mm-stat.js';
import { decodePage, encodePage, Form, WORD_BYTES } from '../zram/page-codec.js';
import { Workspace } from './workspace.js';

export const enum Field {
  ValueWord = 0,
  KeyWord = 4,
  Key = 8,
  SummaryBytes = 12,
}

const enum Bits {
  FormMask = 7,
  Paged = 4,
  LengthShift = 3,
  Wide = 0x10000,
  KeyBytesMask = 0xffff,
}

const MAX_KEY_LENGTH = 4096;
const MAX_VALUE_BYTES = 64 * 2 ** 20;

/** The record of the call in progress: its key and, for a `set`, its value. */
export const outgoing: Workspace = new Workspace();
/** The record last loaded from the pool, or the start of it. */
export const incoming: Workspace = new Workspace();
/** A string's UTF-8, on its way in or out. */
export const text: Workspace = new Workspace();

let encoder: TextEncoder | undefined;

/** How a cache's values are cut and compressed. */
export interface Paging {
  readonly pageSize: number;
  readonly hugeClassSize: number;
  readonly compression: boolean;
}

export function checkKey(key: unknown): void {
  if (typeof key !== 'string' || key.length > MAX_KEY_LENGTH) refuseKey(key);
}

function refuseKey(key: unknown): never {
  if (typeof key !== 'string') throw invalidArgument('key', 'a string', key);
  throw new ZsmallocError(
    'ERR_ZS_TOO_LARGE',
    `A key of ${key.length} UTF-16 units is longer than the limit, ${MAX_KEY_LENGTH}. Use a digest of it.`,
  );
}

/** Starts `outgoing` with a key. Units are kept as they are, so keys that differ in a lone surrogate differ. */
export function putKey(key: string): void {
  const { view } = outgoing;
  let all = 0;
  // By whole words, because the hash reads words, and would stall on any that was stored in parts.
  for (let i = 0, end = (key.length + 7) & ~7; i < end; i += 4) {
    let word = 0;
    for (let j = Math.min(i + 4, key.length) - 1; j >= i; j--) {
      const unit = key.charCodeAt(j);
      all |= unit;
      word = (word << 8) | unit;
    }
    view.setInt32(Field.Key + i, word, true);
  }
  if (all > 0xff) putWideKey(key);
  else view.setInt32(Field.KeyWord, key.length, true);
  outgoing.length = keyEnd(outgoing);
}

function putWideKey(key: string): void {
  const { view } = outgoing;
  for (let i = 0; i < key.length; i++) view.setUint16(Field.Key + 2 * i, key.charCodeAt(i), true);
  outgoing.bytes.fill(0, Field.Key + 2 * key.length, Field.Key + 2 * key.length + 8);
  view.setInt32(Field.KeyWord, (2 * key.length) | Bits.Wide, true);
}

export function keyEnd(record: Workspace): number {
  return Field.Key + (((record.view.getInt32(Field.KeyWord, true) & Bits.KeyBytesMask) + 7) & ~7);
}

export function haveSameKey(one: Workspace, other: Workspace): boolean {
  for (let at: number = Field.KeyWord, end = keyEnd(one); at < end; at += 4) {
    if (one.view.getInt32(at, true) !== other.view.getInt32(at, true)) return false;
  }
  return true;
}

export function keyOf(record: Workspace): string {
  const word = record.view.getInt32(Field.KeyWord, true);
  const keyBytes = word & Bits.KeyBytesMask;
  const unit = (_: unknown, i: number): number => record.view.getUint16(Field.Key + 2 * i, true);
  return String.fromCharCode(
    ...(word & Bits.Wide ? Array.from({ length: keyBytes / 2 }, unit) : record.slice(Field.Key, keyBytes)),
  );
}

/** A value's bytes. For a string they are good until the next call. */
export function toValueBytes(value: Bytes | string): Uint8Array {
  const bytes =
    typeof value === 'string' ? utf8Of(value) : toBytes('A value that is not a string (see JSON.stringify)', value);
  if (bytes.length > MAX_VALUE_BYTES) throw valueTooLarge(bytes.length);
  return bytes;
}

function utf8Of(value: string): Uint8Array {
  if (value.length > MAX_VALUE_BYTES) throw valueTooLarge(value.length);
  if (!value.isWellFormed()) {
    throw invalidArgument('A string value', 'well-formed, with no lone surrogate (see toWellFormed)', value);
  }
  encoder ??= new TextEncoder();
  if (value.length * 3 > text.bytes.length) return encoder.encode(value);
  return text.slice(0, encoder.encodeInto(value, text.bytes).written);
}

function valueTooLarge(length: number): ZsmallocError {
  return new ZsmallocError(
    'ERR_ZS_TOO_LARGE',
    `A value of ${length} bytes or more is larger than the limit, ${MAX_VALUE_BYTES}. Split it over several keys.`,
  );
}

/** Completes `outgoing`, which holds a key. */
export function putValue(value: Uint8Array, paging: Paging): void {
  let form: number = Bits.Paged;
  if (value.length > paging.pageSize) {
    putPages(value, paging);
  } else {
    const encoded = encodePage(value, paging.hugeClassSize, paging.compression);
    outgoing.append(encoded.bytes);
    form = encoded.form;
  }
  outgoing.view.setInt32(Field.ValueWord, (value.length << Bits.LengthShift) | form, true);
}

function putPages(value: Uint8Array, { pageSize, hugeClassSize, compression }: Paging): void {
  const summary = outgoing.length;
  outgoing.reserve(summary + Field.SummaryBytes + value.length + 4 * Math.ceil(value.length / pageSize));
  outgoing.length += Field.SummaryBytes;
  const { view } = outgoing;
  const tally = emptyTally();
  let run = 0;
  for (let start = 0; start < value.length; start += pageSize) {
    const page = value.subarray(start, start + pageSize);
    const { form, bytes } = encodePage(page, hugeClassSize, compression);
    countPage(tally, form, page.length, bytes.length);
    if (form === Form.Same && run !== 0 && bytes.every((byte, i) => byte === outgoing.bytes[run + 4 + i])) {
      view.setInt32(run, view.getInt32(run, true) + (1 << Bits.LengthShift), true);
      continue;
    }
    // A frame counts its stored bytes, or the pages of its run.
    run = form === Form.Same ? outgoing.length : 0;
    view.setInt32(outgoing.length, ((form === Form.Same ? 1 : bytes.length) << Bits.LengthShift) | form, true);
    outgoing.length += 4;
    outgoing.append(bytes);
  }
  view.setInt32(summary, tally.storedBytes, true);
  view.setInt32(summary + 4, tally.samePages, true);
  view.setInt32(summary + 8, tally.hugePages, true);
}

export function valueLength(record: Workspace): number {
  return record.view.getInt32(Field.ValueWord, true) >>> Bits.LengthShift;
}

/** The length of a value that is stored as it came and in one part, from its value word. For any other, -1. */
export function rawLength(valueWord: number): number {
  return (valueWord & Bits.FormMask) === Form.Raw ? valueWord >>> Bits.LengthShift : -1;
}

/** What a record of `recordBytes` adds to `mm_stat`. Only its start, up to the summary, need be loaded. */
export function tallyOf(record: Workspace, recordBytes: number): Tally {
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

/** Writes the value of `incoming` to the start of `target`. Returns false if the record is malformed. */
export function takeValue(target: Uint8Array, pageSize: number): boolean {
  const length = valueLength(incoming);
  const form = incoming.view.getInt32(Field.ValueWord, true) & Bits.FormMask;
  let at = keyEnd(incoming);
  if (at > incoming.length) return false;
  if (form !== Bits.Paged) return decodePage(form, incoming.slice(at, incoming.length - at), target, 0, length);
  at += Field.SummaryBytes;
  for (let done = 0; done < length;) {
    if (at + 4 > incoming.length) return false;
    const frame = incoming.view.getInt32(at, true);
    const isRun = (frame & Bits.FormMask) === Form.Same;
    const stored = isRun ? WORD_BYTES : frame >>> Bits.LengthShift;
    const plain = Math.min(length - done, isRun ? (frame >>> Bits.LengthShift) * pageSize : pageSize);
    if (at + 4 + stored > incoming.length) return false;
    if (!decodePage(frame & Bits.FormMask, incoming.slice(at + 4, stored), target, done, plain)) return false;
    at += 4 + stored;
    done += plain;
  }
  return at === incoming.length;
}
