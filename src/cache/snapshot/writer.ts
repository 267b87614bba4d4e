/** Serializes records in the snapshot format. */
import { keyBytesOf } from '../records/key.js';
import type { CacheRecord } from '../records/record.js';
import { valueLength } from '../records/value.js';
import { CHECK_BYTES, crc32, FileHeader, Head, Kind, MAGIC, VERSION } from './format.js';

const CHUNK_BYTES = 64 * 1024;

/** Makes a snapshot in chunks. It never changes a chunk that it has returned. */
export class SnapshotWriter {
  #bytes: Uint8Array<ArrayBuffer> = new Uint8Array(CHUNK_BYTES);
  #view: DataView = new DataView(this.#bytes.buffer);
  #used: number = 0;
  #crc: number = 0;
  #count: number = 0;

  constructor() {
    this.#bytes.set(MAGIC);
    this.#view.setUint32(FileHeader.Version, VERSION, true);
    this.#appendChecksum(FileHeader.Bytes);
  }

  /** `decode` fills its target with the record's value. Returns the chunk before this entry, if that is full. */
  add(
    record: CacheRecord,
    decode: (record: CacheRecord, target: Uint8Array) => void,
  ): Uint8Array<ArrayBuffer> | undefined {
    const { bytes: key, isWide } = keyBytesOf(record);
    const length = valueLength(record);
    const full = this.#makeSpace(Head.Bytes + key.length + length + 2 * CHECK_BYTES);
    this.#putHead(isWide ? Kind.Utf16 : Kind.Latin1, key.length, length, record.expiry);
    this.#bytes.set(key, this.#used);
    decode(record, new Uint8Array(this.#view.buffer, this.#used + key.length, length));
    this.#appendChecksum(key.length + length);
    this.#count++;
    return full;
  }

  *end(): IterableIterator<Uint8Array<ArrayBuffer>> {
    const full = this.#makeSpace(Head.Bytes + CHECK_BYTES);
    if (full !== undefined) yield full;
    this.#putHead(Kind.End, 0, 0, this.#count);
    yield this.#bytes.subarray(0, this.#used);
  }

  #makeSpace(bytes: number): Uint8Array<ArrayBuffer> | undefined {
    if (this.#used + bytes <= this.#bytes.length) return undefined;
    const full = this.#bytes.subarray(0, this.#used);
    this.#bytes = new Uint8Array(Math.max(CHUNK_BYTES, bytes));
    this.#view = new DataView(this.#bytes.buffer);
    this.#used = 0;
    return full;
  }

  #putHead(kind: Kind, keyBytes: number, valueBytes: number, number: number): void {
    this.#view.setUint16(this.#used + Head.Kind, kind, true);
    this.#view.setUint16(this.#used + Head.KeyBytes, keyBytes, true);
    this.#view.setUint32(this.#used + Head.ValueBytes, valueBytes, true);
    this.#view.setFloat64(this.#used + Head.Number, number, true);
    this.#appendChecksum(Head.Bytes);
  }

  /** Counts the next `bytes` as written, and puts the checksum after them. */
  #appendChecksum(bytes: number): void {
    const end = this.#used + bytes;
    this.#crc = crc32(this.#crc, this.#view, this.#used, end);
    this.#view.setInt32(end, this.#crc, true);
    this.#used = end + CHECK_BYTES;
  }
}
