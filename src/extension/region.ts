/** The extension region: the part of a pool's buffer in which a structure keeps its own words. */
import { badBuffer, createBuffer, imageOf, type Part, planFor, readPlan } from '../layout/header.js';
import type { Settings } from '../layout/options.js';
import { type Blueprint, openByName } from '../named/open.js';
import { abandonHeader, findHeader } from '../pool/attachment.js';

/** What tells one kind of structure from another. */
export interface Kind {
  /** The extension region's first word. */
  readonly magic: number;
  /** What error messages call the structure, such as `'cache'`. */
  readonly noun: string;
}

/** What a structure's options come to. */
export interface RegionPlan {
  readonly pool: Settings;
  /** The region's length, a multiple of 64. */
  readonly bytes: number;
  /** What a new region holds beside zeros and its first word. */
  readonly parts: readonly Part[];
  /** The structure's own options with their defaults filled in, which `open` compares with those of the name's memory. */
  readonly options: Readonly<Record<string, unknown>>;
}

function blueprintOf(kind: Kind, { pool, bytes, parts, options }: RegionPlan): Blueprint {
  const magic = { at: 0, bytes: new Uint8Array(Int32Array.of(kind.magic).buffer) };
  return { image: imageOf(pool, bytes, 0, [...parts, magic]), options: { ...options, ...pool } };
}

/** A structure's own part of a pool's buffer. It starts as zeros, is aligned to two cache lines, and never moves. */
export class Region {
  readonly buffer: SharedArrayBuffer;
  /** The pool's settings. */
  readonly settings: Settings;
  readonly #kind: Kind;
  /** For named memory this is not `buffer`, which only leads to it. */
  readonly #memory: ArrayBufferLike;
  readonly #start: number;
  readonly #length: number;

  private constructor(kind: Kind, buffer: SharedArrayBuffer, header: Int32Array) {
    const { settings, layout } = readPlan(header);
    this.#memory = header.buffer;
    this.buffer = buffer;
    this.settings = settings;
    this.#kind = kind;
    this.#start = layout.regionByte;
    this.#length = layout.regionBytes;
  }

  /** Makes a structure's pool in a buffer of its own. */
  static create(kind: Kind, plan: RegionPlan): Region {
    return Region.attach(kind, createBuffer(blueprintOf(kind, plan).image));
  }

  /** The `open` of a structure. `plan` checks the options of its `create`, and `attach` is its own `attach`. */
  static openByName<T>(
    kind: Kind,
    name: unknown,
    options: unknown,
    plan: (options: Record<string, unknown>) => RegionPlan,
    attach: (buffer: SharedArrayBuffer) => T,
  ): T {
    return openByName(name, options, { kind: kind.noun, blueprint: (given) => blueprintOf(kind, plan(given)), attach });
  }

  /** The length of the buffer that `create` would make. */
  static bufferBytes(settings: Settings, bytes: number): number {
    return planFor(settings, bytes, 0).layout.totalBytes;
  }

  /** Throws `ERR_ZS_BAD_BUFFER` unless `buffer` holds a structure of this kind. */
  static attach(kind: Kind, buffer: SharedArrayBuffer): Region {
    const header = findHeader(buffer);
    const region = new Region(kind, buffer, header);
    if (region.#length > 0 && region.ints(0, 1)[0] === kind.magic) return region;
    abandonHeader(header);
    throw badBuffer(`the buffer holds ${region.#length === 0 ? 'a pool, and ' : ''}no ${kind.noun}`);
  }

  /** Throws `ERR_ZS_BAD_BUFFER` unless the extension region is as long as the settings in it say. */
  expectLength(bytes: number): void {
    if (bytes !== this.#length) throw badBuffer(`the ${this.#kind.noun}'s header is damaged`);
  }

  ints(byte: number, count: number): Int32Array {
    return new Int32Array(this.#memory, this.#start + byte, count);
  }

  doubles(byte: number, count: number): Float64Array {
    return new Float64Array(this.#memory, this.#start + byte, count);
  }

  bytes(byte: number, count: number): Uint8Array {
    return new Uint8Array(this.#memory, this.#start + byte, count);
  }
}
