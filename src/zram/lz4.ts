/**
 * Compresses and decompresses LZ4 blocks of up to 64 KiB. `docs/architecture.md` says why no library is used.
 *
 * A block is a run of sequences. Each has a token with two 4-bit lengths, literal bytes, and the 16-bit distance back
 * to a match. Both directions work in one private array, whose address and length V8 can treat as constants. They copy
 * four bytes at a time, and may overshoot into the slack after each area.
 */

const enum Area {
  Plain = 0,
  /** A stream's history, and room for several blocks after it, so that the history seldom has to be moved. */
  PlainBytes = 0x40000,
  Packed = PlainBytes + 64,
  /** Enough for a block of 64 KiB of noise. */
  PackedBytes = 0x10000 + 288,
  /** A few dictionaries, so that a thread with several caches seldom has to copy one in. */
  Dictionaries = Packed + PackedBytes + 640,
  DictionaryBytes = 0x8000 + 64,
  DictionaryCount = 4,
  End = Dictionaries + DictionaryCount * DictionaryBytes,
}

const enum Format {
  MinMatch = 4,
  MaxDistance = 0xffff,
  /** The format wants a block to end in this many literals, */
  EndLiterals = 5,
  /** and its last match to start at least this far from the end. */
  EndMargin = 12,
}

const HASH_BITS = 12;

/** The codec's working memory. `decompressShort` leaves its result at the start. */
export const memory: ArrayBuffer = new ArrayBuffer(Area.End);
const bytes = new Uint8Array(memory);
const view = new DataView(memory);
/** Where each hash was last seen, plus `epoch`. Raising the epoch empties the table. */
const hashTable = new Int32Array(1 << HASH_BITS);
let epoch = 0;
/** Where the current stream's bytes end in the plain area. */
let streamEnd = 0;
/** The distance of the stream's latest match, or 0. */
let lastDistance = 0;

export const STREAM_HISTORY_BYTES: number = 0x10000;

export const MAX_DICTIONARY_BYTES: number = 0x8000;
const DICTIONARY_HASH_BITS = 14;
const loadedDictionaries: (Dictionary | undefined)[] = [];
let nextSlot = 0;

/** Bytes that a block may refer to as if they came just before it, which is how LZ4's own library uses a dictionary. */
export class Dictionary {
  readonly bytes: Uint8Array;
  /**
   * Hash chains. `last` has the last position of each hash, and `before` the previous position with the same hash. Both
   * add 1, so that 0 means none.
   */
  readonly last: Uint16Array = new Uint16Array(1 << DICTIONARY_HASH_BITS);
  readonly before: Uint16Array;
  #slot: number = 0;

  constructor(content: Uint8Array) {
    this.bytes = new Uint8Array(content);
    this.before = new Uint16Array(content.length);
    const start = this.place();
    for (let at = 0; at + Format.MinMatch <= content.length; at++) {
      this.before[at] = this.last[shortHashAt(start + at)];
      this.last[shortHashAt(start + at)] = at + 1;
    }
  }

  /**
   * Copies the dictionary into the codec's memory if it is not there, and returns its offset, which is valid for one
   * call.
   */
  place(): number {
    if (loadedDictionaries[this.#slot] !== this) {
      this.#slot = nextSlot++ % Area.DictionaryCount;
      loadedDictionaries[this.#slot] = undefined;
      bytes.set(this.bytes, Area.Dictionaries + this.#slot * Area.DictionaryBytes);
      loadedDictionaries[this.#slot] = this;
    }
    return Area.Dictionaries + this.#slot * Area.DictionaryBytes;
  }
}

/** `source` as a block, or `undefined` if that takes more than `limit` bytes. The result is good until the next call. */
export function compress(source: Uint8Array, limit: number, dictionary?: Dictionary): Uint8Array | undefined {
  bytes.set(source, Area.Plain);
  emptyHashTable();
  const outLimit = Area.Packed + Math.min(limit, Area.PackedBytes);
  const end = dictionary
    ? encodeWith(dictionary, source.length, outLimit, epoch)
    : encode(0, source.length, outLimit, epoch);
  return end < 0 ? undefined : new Uint8Array(memory, Area.Packed, end - Area.Packed);
}

/** The `length` bytes that a block holds, or `undefined` if it is malformed. The result is good until the next call. */
export function decompress(block: Uint8Array, length: number, dictionary?: Dictionary): Uint8Array | undefined {
  if (block.length > Area.PackedBytes || length > 0x10000) return undefined;
  bytes.set(block, Area.Packed);
  return decode(Area.Packed + block.length, 0, length, dictionary)
    ? new Uint8Array(memory, Area.Plain, length)
    : undefined;
}

/** As `decompress`, with no view made, for a short block. `source` has three bytes of slack after it. */
export function decompressShort(
  source: DataView,
  start: number,
  end: number,
  length: number,
  dictionary: Dictionary | undefined,
): boolean {
  if (end - start > Area.PackedBytes || length > 0x10000) return false;
  for (let at = start; at < end; at = (at + 4) | 0)
    view.setInt32((Area.Packed + at - start) | 0, source.getInt32(at, true), true);
  return decode(Area.Packed + end - start, 0, length, dictionary);
}

function emptyHashTable(): void {
  if (epoch > 2 ** 29) {
    hashTable.fill(0);
    epoch = 0;
  }
  epoch += Area.PlainBytes;
}

/**
 * Starts a stream: a series of blocks of up to 64 KiB, each of which may refer to the 64 KiB before it. No other function of
 * this module than the three below may be called until the stream's last block is done.
 */
export function startStream(): void {
  emptyHashTable();
  streamEnd = lastDistance = 0;
}

/** Makes room for the stream's next `length` bytes, and returns where they start. */
function extendStream(length: number): number {
  if (streamEnd + length > Area.PlainBytes) {
    const dropped = streamEnd - STREAM_HISTORY_BYTES;
    bytes.copyWithin(Area.Plain, dropped, streamEnd);
    // The positions in the hash table move with the bytes.
    epoch += dropped;
    streamEnd = STREAM_HISTORY_BYTES;
  }
  streamEnd += length;
  return streamEnd - length;
}

/** As `compress`, for a stream's next block. `source` joins the history even if the result is `undefined`. */
export function compressNext(source: Uint8Array, limit: number): Uint8Array | undefined {
  appendToStream(source);
  const start = streamEnd - source.length;
  // The end of a block cuts a match short, and the bytes inside a match are not hashed. So offer its distance again.
  if (lastDistance !== 0 && view.getInt32(start - lastDistance, true) === view.getInt32(start, true))
    hashTable[hashAt(start)] = epoch + start - lastDistance;
  const end = encode(start, streamEnd, Area.Packed + Math.min(limit, Area.PackedBytes), epoch);
  return end < 0 ? undefined : new Uint8Array(memory, Area.Packed, end - Area.Packed);
}

/** As `decompress`, for a stream's next block. */
export function decompressNext(block: Uint8Array, length: number): Uint8Array | undefined {
  if (block.length > Area.PackedBytes || length > 0x10000) return undefined;
  bytes.set(block, Area.Packed);
  const start = extendStream(length);
  return decode(Area.Packed + block.length, start, streamEnd, undefined)
    ? new Uint8Array(memory, start, length)
    : undefined;
}

/** Adds a block that was stored uncompressed to the stream's history. */
export function appendToStream(source: Uint8Array): void {
  bytes.set(source, extendStream(source.length));
}

function shortHashAt(at: number): number {
  return Math.imul(view.getInt32(at, true), 0x9e3779b1) >>> (32 - DICTIONARY_HASH_BITS);
}

/** Counts the equal bytes from the offsets `one` and `other`, up to `most`. */
function matchLength(one: number, other: number, most: number): number {
  for (let length = 0; length < most; length = (length + 4) | 0) {
    const differs = view.getInt32((one + length) | 0, true) ^ view.getInt32((other + length) | 0, true);
    if (differs !== 0) return Math.min(most, length + ((31 - Math.clz32(differs & -differs)) >> 3));
  }
  return most;
}

/** As `encode`, for up to 32 KiB. Short inputs have few matches, so it takes the longest of several. */
function encodeWith(dictionary: Dictionary, length: number, outLimit: number, base: number): number {
  const { last, before } = dictionary;
  const start = dictionary.place();
  const size = before.length;
  const tries = length <= 1024 ? 12 : 2;
  let out: number = Area.Packed;
  let anchor = 0;
  for (let at = 0; at <= length - Format.EndMargin;) {
    const most = length - Format.EndLiterals - at;
    const own = (hashTable[hashAt(at)] - base) | 0;
    hashTable[hashAt(at)] = base + at;
    let longest = own < 0 ? 0 : matchLength(own, at, most);
    let distance = at - own;
    for (
      let place = last[shortHashAt(at)] - 1, left = tries;
      place >= 0 && left > 0;
      place = before[place] - 1, left--
    ) {
      const found = matchLength(start + place, at, Math.min(most, size - place));
      if (found <= longest) continue;
      longest = found;
      distance = at + size - place;
    }
    if (longest < Format.MinMatch) {
      at = (at + 1 + ((at - anchor) >> 5)) | 0;
      continue;
    }
    if (out + (at - anchor) > outLimit) return -1;
    out = putSequence(out, anchor, at, distance, longest);
    at = anchor = at + longest;
  }
  return putEnd(out, anchor, length, outLimit);
}

/** Writes one sequence: the literals from `anchor` to `at`, and then a match. */
function putSequence(start: number, anchor: number, at: number, distance: number, length: number): number {
  const extra = (length - Format.MinMatch) | 0;
  const out = putLiterals(start, anchor, (at - anchor) | 0, extra < 15 ? extra : 15);
  view.setUint16(out, distance, true);
  return extra < 15 ? (out + 2) | 0 : putLength(out + 2, extra - 15);
}

function putEnd(start: number, anchor: number, length: number, outLimit: number): number {
  if (start + (length - anchor) > outLimit) return -1;
  const out = putLiterals(start, anchor, length - anchor, 0);
  return out > outLimit ? -1 : out;
}

/** Hashes five bytes. Matches of four save almost nothing, and each costs a sequence to decode. */
function hashAt(at: number): number {
  return Math.imul(view.getInt32(at, true) + Math.imul(bytes[at + 4], 0x2f0b4c47), 0x9e3779b1) >>> (32 - HASH_BITS);
}

/**
 * Compresses the plain area from `start` to `length`, with matches that may lie before `start`. Returns where the block
 * ends, or -1 if it would pass `outLimit`.
 */
function encode(start: number, length: number, outLimit: number, base: number): number {
  const lastStart = length - Format.EndMargin;
  const matchLimit = length - Format.EndLiterals;
  let out: number = Area.Packed;
  let anchor = start;
  for (let at = start; at <= lastStart;) {
    const hash = hashAt(at);
    let match = (hashTable[hash] - base) | 0;
    hashTable[hash] = base + at;
    if (match < 0 || at - match > Format.MaxDistance || view.getInt32(match, true) !== view.getInt32(at, true)) {
      // The longer nothing has matched, the longer the stride, so that noise passes quickly.
      at = (at + 1 + ((at - anchor) >> 5)) | 0;
      continue;
    }
    const distance = (lastDistance = (at - match) | 0);
    let end = (at + Format.MinMatch) | 0;
    for (let differs = 0; differs === 0 && end < matchLimit;) {
      differs = view.getInt32(end, true) ^ view.getInt32((end - distance) | 0, true);
      end = (end + (differs === 0 ? 4 : (31 - Math.clz32(differs & -differs)) >> 3)) | 0;
    }
    if (end > matchLimit) end = matchLimit;
    for (; at > anchor && match > 0 && bytes[at - 1] === bytes[match - 1]; match--) at--;

    if (out + (at - anchor) > outLimit) return -1;
    out = putSequence(out, anchor, at, distance, (end - at) | 0);
    hashTable[hashAt(end - 2)] = base + end - 2;
    at = anchor = end;
  }
  return putEnd(out, anchor, length, outLimit);
}

function putLiterals(start: number, from: number, count: number, matchNibble: number): number {
  bytes[start] = ((count < 15 ? count : 15) << 4) | matchNibble;
  const out = count < 15 ? (start + 1) | 0 : putLength(start + 1, count - 15);
  for (let i = 0; i < count; i = (i + 8) | 0) copyEight((from + i) | 0, (out + i) | 0);
  return (out + count) | 0;
}

function putLength(start: number, length: number): number {
  let out = start;
  let left = length;
  for (; left >= 255; left -= 255) bytes[out++] = 255;
  bytes[out] = left;
  return out + 1;
}

function copyEight(from: number, to: number): void {
  view.setInt32(to, view.getInt32(from, true), true);
  view.setInt32((to + 4) | 0, view.getInt32((from + 4) | 0, true), true);
}

/** Decompresses the packed area into the plain one, from `start` to `length`. Returns false if the block is malformed. */
function decode(blockEnd: number, start: number, length: number, dictionary: Dictionary | undefined): boolean {
  const behind = dictionary === undefined ? 0 : dictionary.before.length | 0;
  const dictionaryEnd = dictionary === undefined ? 0 : (dictionary.place() + behind) | 0;
  let at: number = Area.Packed;
  let out = start;
  while (at < blockEnd) {
    const token = bytes[at];
    at = (at + 1) | 0;
    let literals = token >> 4;
    // Most runs are short, and copying a fixed amount spares a branch that no processor could predict.
    if (literals <= 8) {
      copyEight(at, out);
    } else {
      for (let more = literals === 15; more && at < blockEnd; at++) {
        literals += bytes[at];
        more = bytes[at] === 255;
      }
      if (at + literals > blockEnd || out + literals > length) return false;
      for (let i = 0; i < literals; i = (i + 8) | 0) copyEight((at + i) | 0, (out + i) | 0);
    }
    at = (at + literals) | 0;
    out = (out + literals) | 0;
    // A block ends with literals, never within a match or straight after one.
    if (at >= blockEnd) return at === blockEnd && out === length;

    const distance = view.getUint16(at, true);
    at = (at + 2) | 0;
    let count = (token & 15) + Format.MinMatch;
    for (let more = count === 15 + Format.MinMatch; more && at < blockEnd; at++) {
      count += bytes[at];
      more = bytes[at] === 255;
    }
    let from = (out - distance) | 0;
    if (from < -behind || distance === 0 || out + count > length) return false;
    if (from < 0 && from + count > 0) {
      // Other encoders let a match run on from the dictionary into the block.
      for (let i = 0; i < count; i++) bytes[out + i] = bytes[from + i < 0 ? dictionaryEnd + from + i : from + i];
    } else if (distance >= 4 || from < 0) {
      if (from < 0) from = (from + dictionaryEnd) | 0;
      copyEight(from, out);
      copyEight((from + 8) | 0, (out + 8) | 0);
      for (let i = 16; i < count; i = (i + 8) | 0) copyEight((from + i) | 0, (out + i) | 0);
    } else {
      for (let i = 0; i < count; i++) bytes[out + i] = bytes[from + i];
    }
    out = (out + count) | 0;
  }
  return false;
}
