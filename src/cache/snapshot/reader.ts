/** Parses a snapshot as its bytes arrive, and verifies its checksums. */
import { ZsmallocError } from '../../errors.js';
import { keyFrom, MAX_KEY_LENGTH } from '../records/key.js';
import { MAX_VALUE_BYTES } from '../records/value.js';
import { CHECK_BYTES, crc32, FileHeader, Head, Kind, MAGIC, VERSION } from './format.js';

/** Receives an entry. `value` is valid only during the call. An `expiry` of 0 means never. */
export type OnEntry = (key: string, value: Uint8Array, expiry: number) => void;

/** Takes a value in parts, so that the reader need not hold it. */
export interface Collector {
  push(bytes: Uint8Array): void;
  /** The whole value, or `undefined` to skip its entry. */
  take(): Uint8Array | undefined;
}

/** Chooses a collector for a value of this length and expiry, or none to have the reader hold it. */
export type ChooseCollector = (length: number, expiry: number) => Collector | undefined;

const enum Part {
  FileHeader,
  Head,
  Body,
  /** The body of an entry that has a collector, up to its checksum; and then that checksum. */
  StreamedBody,
  StreamedCheck,
  Nothing,
}

const FOREIGN = 'it is no snapshot of a SharedCache';
const SPARE_BYTES = 4096;

/** Reads a snapshot that comes in chunks, cut anywhere. It passes on an entry only once its checksum is right. */
export class SnapshotReader {
  readonly #onEntry: OnEntry;
  readonly #chooseCollector: ChooseCollector;
  #collector: Collector | undefined;
  /** The key of a streamed body, and how many of that body's bytes have come. */
  readonly #key: Uint8Array = new Uint8Array(2 * MAX_KEY_LENGTH);
  #streamed: number = 0;
  #part: Part = Part.FileHeader;
  /** The length of that part, with its checksum. */
  #needed: number = FileHeader.Bytes + CHECK_BYTES;
  /** The start of a part that a chunk has cut. It grows only with the bytes that have really come. */
  #held: Uint8Array = new Uint8Array(SPARE_BYTES);
  #heldBytes: number = 0;
  #offset: number = 0;
  #crc: number = 0;
  #count: number = 0;
  #isWide: boolean = false;
  #keyBytes: number = 0;
  #expiry: number = 0;

  constructor(onEntry: OnEntry, chooseCollector: ChooseCollector) {
    this.#onEntry = onEntry;
    this.#chooseCollector = chooseCollector;
  }

  push(chunk: Uint8Array): void {
    const view = new DataView(chunk.buffer, chunk.byteOffset, chunk.length);
    for (let at = 0; at < chunk.length;) {
      if (this.#part === Part.Nothing) throw this.#bad(`it goes on after its end, at byte ${this.#offset}`);
      if (this.#part === Part.StreamedBody) {
        at += this.#stream(chunk, view, at);
        continue;
      }
      const count = Math.min(this.#needed - this.#heldBytes, chunk.length - at);
      if (count === this.#needed) this.#read(view, at);
      else this.#hold(chunk.subarray(at, at + count));
      at += count;
    }
  }

  end(): void {
    if (this.#part === Part.Nothing) return;
    const length = this.#offset + this.#streamed + this.#heldBytes;
    if (length === 0) throw this.#bad('it is empty');
    const isForeign = this.#part === Part.FileHeader && MAGIC.some((byte, i) => i < length && this.#held[i] !== byte);
    throw this.#bad(isForeign ? FOREIGN : `it is cut off, after ${length} bytes`);
  }

  /** Passes on what the chunk has of a streamed body. Returns how many bytes that was. */
  #stream(chunk: Uint8Array, view: DataView, at: number): number {
    const end = Math.min(chunk.length, at + this.#needed - CHECK_BYTES - this.#streamed);
    const keyEnd = Math.min(end, at + Math.max(0, this.#keyBytes - this.#streamed));
    this.#crc = crc32(this.#crc, view, at, end);
    if (keyEnd > at) this.#key.set(chunk.subarray(at, keyEnd), this.#streamed);
    this.#collector?.push(chunk.subarray(keyEnd, end));
    this.#streamed += end - at;
    if (this.#streamed === this.#needed - CHECK_BYTES) [this.#part, this.#needed] = [Part.StreamedCheck, CHECK_BYTES];
    return end - at;
  }

  #hold(bytes: Uint8Array): void {
    const length = this.#heldBytes + bytes.length;
    if (length > this.#held.length) {
      const grown = new Uint8Array(Math.min(this.#needed, 2 * length));
      grown.set(this.#held.subarray(0, this.#heldBytes));
      this.#held = grown;
    }
    this.#held.set(bytes, this.#heldBytes);
    this.#heldBytes = length;
    if (length < this.#needed) return;
    this.#heldBytes = 0;
    this.#read(new DataView(this.#held.buffer), 0);
  }

  #read(view: DataView, start: number): void {
    const end = start + this.#needed - CHECK_BYTES;
    if (this.#part === Part.FileHeader) this.#readFileHeader(view, start);
    this.#crc = crc32(this.#crc, view, start, end);
    if (view.getInt32(end, true) !== this.#crc) throw this.#damaged();
    if (this.#part === Part.Head) return this.#readHead(view, start);
    if (this.#part === Part.Body) {
      const bytesAt = (at: number, length: number): Uint8Array =>
        new Uint8Array(view.buffer, view.byteOffset + at, length);
      const value = start + this.#keyBytes;
      this.#onEntry(keyFrom(bytesAt(start, this.#keyBytes), this.#isWide), bytesAt(value, end - value), this.#expiry);
      this.#count++;
    } else if (this.#part === Part.StreamedCheck) {
      const value = this.#collector?.take();
      if (value !== undefined)
        this.#onEntry(keyFrom(this.#key.subarray(0, this.#keyBytes), this.#isWide), value, this.#expiry);
      this.#collector = undefined;
      this.#count++;
    }
    this.#expect(Part.Head, Head.Bytes);
  }

  /**
   * Checks the magic and the version. This comes before the checksum, which a later version may compute differently.
   */
  #readFileHeader(view: DataView, start: number): void {
    if (MAGIC.some((byte, i) => view.getUint8(start + i) !== byte)) throw this.#bad(FOREIGN);
    const version = view.getUint32(start + FileHeader.Version, true);
    if (version > VERSION) throw this.#bad(`it has version ${version}, which is newer than this zsmalloc's ${VERSION}`);
    if (version === 0) throw this.#damaged();
  }

  #readHead(view: DataView, start: number): void {
    const kind = view.getUint16(start + Head.Kind, true);
    const keyBytes = view.getUint16(start + Head.KeyBytes, true);
    const valueBytes = view.getUint32(start + Head.ValueBytes, true);
    const number = view.getFloat64(start + Head.Number, true);
    if (kind === Kind.End && keyBytes + valueBytes === 0 && number === this.#count)
      return this.#expect(Part.Nothing, 0);
    const units = kind === Kind.Latin1 ? keyBytes : kind === Kind.Utf16 ? keyBytes / 2 : NaN;
    if (!Number.isInteger(units) || units > MAX_KEY_LENGTH || valueBytes > MAX_VALUE_BYTES || !Number.isFinite(number))
      throw this.#damaged();
    this.#isWide = kind === Kind.Utf16;
    this.#keyBytes = keyBytes;
    this.#expiry = number;
    this.#collector = this.#chooseCollector(valueBytes, number);
    this.#expect(this.#collector === undefined ? Part.Body : Part.StreamedBody, keyBytes + valueBytes);
  }

  #expect(part: Part, bytes: number): void {
    this.#offset += this.#streamed + this.#needed;
    this.#streamed = 0;
    this.#part = part;
    this.#needed = bytes + CHECK_BYTES;
  }

  #damaged(): ZsmallocError {
    return this.#bad(`it is damaged between bytes ${this.#offset} and ${this.#offset + this.#streamed + this.#needed}`);
  }

  #bad(cause: string): ZsmallocError {
    const kept =
      this.#count === 0 ? 'Nothing was loaded.' : `The ${this.#count} entries before that were sound, and were loaded.`;
    return new ZsmallocError('ERR_ZS_BAD_SNAPSHOT', `Cannot load the snapshot: ${cause}. ${kept}`);
  }
}
