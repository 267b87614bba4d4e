/** The extension region: the part of a pool's buffer in which a structure keeps its own words. */
import { badBuffer, createBuffer, headerOf, planFor, readPlan } from '../layout/header.js';
import type { Settings } from '../layout/options.js';

/** What tells one kind of structure from another. */
export interface Kind {
  /** The extension region's first word. */
  readonly magic: number;
  /** What error messages call the structure, such as `'cache'`. */
  readonly noun: string;
}

/** A structure's own part of a pool's buffer. It starts as zeros, is aligned to two cache lines, and never moves. */
export class Region {
  readonly buffer: SharedArrayBuffer;
  /** The pool's settings. */
  readonly settings: Settings;
  readonly #kind: Kind;
  readonly #start: number;
  readonly #length: number;

  private constructor(kind: Kind, buffer: SharedArrayBuffer) {
    const { settings, layout } = readPlan(headerOf(buffer));
    this.buffer = buffer;
    this.settings = settings;
    this.#kind = kind;
    this.#start = layout.regionByte;
    this.#length = layout.regionBytes;
  }

  /**
   * Makes a pool whose extension region has `bytes`, a multiple of 64. The caller writes its own settings into the
   * region before it shares the buffer.
   */
  static create(kind: Kind, settings: Settings, bytes: number): Region {
    const region = new Region(kind, createBuffer(settings, bytes, 0));
    region.ints(0, 1)[0] = kind.magic;
    return region;
  }

  /** The length of the buffer that `create` would make. */
  static bufferBytes(settings: Settings, bytes: number): number {
    return planFor(settings, bytes, 0).layout.totalBytes;
  }

  /** Throws `ERR_ZS_BAD_BUFFER` unless `buffer` holds a structure of this kind. */
  static open(kind: Kind, buffer: SharedArrayBuffer): Region {
    const region = new Region(kind, buffer);
    if (region.#length === 0) throw badBuffer(`the buffer holds a pool, and no ${kind.noun}`);
    if (region.ints(0, 1)[0] !== kind.magic) throw badBuffer(`the buffer holds no ${kind.noun}`);
    return region;
  }

  /** Throws `ERR_ZS_BAD_BUFFER` unless the extension region is as long as the settings in it say. */
  expectLength(bytes: number): void {
    if (bytes !== this.#length) throw badBuffer(`the ${this.#kind.noun}'s header is damaged`);
  }

  ints(byte: number, count: number): Int32Array {
    return new Int32Array(this.buffer, this.#start + byte, count);
  }

  doubles(byte: number, count: number): Float64Array {
    return new Float64Array(this.buffer, this.#start + byte, count);
  }

  bytes(byte: number, count: number): Uint8Array {
    return new Uint8Array(this.buffer, this.#start + byte, count);
  }
}
