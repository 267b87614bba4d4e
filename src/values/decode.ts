/** Checks the header of an encoded value, finds its buffers, and rebuilds the value. */
import { roundUp } from '../arguments.js';
import { ZsmallocError } from '../errors.js';
import { ALIGNMENT, checksumOf, Field, MAGIC, VERSION, wordAt } from './format.js';
import { unpack } from './message-pack.js';
import { type BufferBytes, expect, rebuild, toCount } from './rebuild.js';

/** The bytes of an encoded value, wherever they lie. */
export interface EncodedBytes {
  readonly length: number;
  /** Copies a range to a new buffer of just that length. */
  copy(offset: number, length: number): Uint8Array<ArrayBuffer>;
  /** If this is given, the value's arrays are views of it, and not copies. It must be aligned to `ALIGNMENT`. */
  readonly lent?: Uint8Array;
}

/** A buffer's place in the encoding. */
interface Placement {
  readonly offset: number;
  readonly length: number;
  isExposed: boolean;
}

/** What the header and the description say. Rebuilding a value changes none of it. */
interface ParsedHead {
  readonly head: Uint8Array;
  /** The length of the whole encoding. */
  readonly size: number;
  readonly root: unknown;
  readonly placements: readonly Placement[];
}

/**
 * The heads of this thread's last few loans. A worker's tasks mostly borrow the same value, or one of the same form. They
 * also leave the processor's caches cold, and parsing then takes as long as a small task does.
 */
const recent: ParsedHead[] = [];
const MOST_RECENT = 4;
const LONGEST_RECENT = 1024;

function notAValue(reason: string, options?: { cause: unknown }): ZsmallocError {
  return new ZsmallocError(
    'ERR_ZS_INVALID_ARGUMENT',
    `These bytes ${reason}. Only what share() or structured.encode() made can be read as a value.`,
    options,
  );
}

/** Runs a step that reads the description, and gives any fault that it finds a code. */
function parse<T>(step: () => T): T {
  try {
    return step();
  } catch (cause) {
    throw cause instanceof ZsmallocError ? cause : notAValue('have a malformed description', { cause });
  }
}

export function decode(bytes: EncodedBytes): unknown {
  const { root, placements } = findRecent(bytes) ?? parseHead(bytes);
  const buffers = placements.map((placement) => bufferAt(bytes, placement));
  return parse(() => rebuild(root, buffers));
}

function findRecent({ lent }: EncodedBytes): ParsedHead | undefined {
  if (lent === undefined) return undefined;
  for (const parsed of recent) if (parsed.size === lent.length && startsWith(lent, parsed.head)) return parsed;
  return undefined;
}

function startsWith(bytes: Uint8Array, head: Uint8Array): boolean {
  for (let i = 0; i < head.length; i++) if (bytes[i] !== head[i]) return false;
  return true;
}

function parseHead(bytes: EncodedBytes): ParsedHead {
  const head = readHead(bytes);
  const [root, placements] = parse(() => placeBuffers(head.subarray(Field.End), bytes.length));
  const parsed = { head, size: bytes.length, root, placements };
  if (bytes.lent !== undefined && head.length <= LONGEST_RECENT && recent.push(parsed) > MOST_RECENT) recent.shift();
  return parsed;
}

/** Returns the header and the description as a private copy, so that no other thread can change what was checked. */
function readHead(bytes: EncodedBytes): Uint8Array<ArrayBuffer> {
  const header = bytes.copy(0, Math.min(bytes.length, Field.End));
  const signature = wordAt(header, Field.Signature);
  if (header.length < Field.End || (signature & 0xffffff) !== MAGIC) throw notAValue('are not an encoded value');
  if (signature >>> 24 !== VERSION)
    throw notAValue(`are of version ${signature >>> 24}, and this code reads ${VERSION}`);
  const end = Field.End + (wordAt(header, Field.DescriptionLength) >>> 0);
  if (end > bytes.length) throw notAValue('are cut short');
  const head = bytes.copy(0, end);
  if (checksumOf(head, Field.DescriptionLength, end) !== wordAt(header, Field.Checksum)) throw notAValue('are damaged');
  return head;
}

function placeBuffers(packed: Uint8Array<ArrayBuffer>, size: number): [root: unknown, Placement[]] {
  const description = unpack(packed);
  expect(Array.isArray(description) && description.length === 3, 'three parts');
  const [root, lengths, exposed] = description as unknown[];
  expect(Array.isArray(lengths) && Array.isArray(exposed), 'two lists of buffers');
  let end = Field.End + packed.length;
  const placements = lengths.map((item: unknown): Placement => {
    const placement = { offset: roundUp(end, ALIGNMENT), length: toCount(item, Infinity), isExposed: false };
    end = placement.offset + placement.length;
    return placement;
  });
  if (end !== size) throw notAValue(end > size ? 'are cut short' : 'go on after the value');
  for (const index of exposed) placements[toCount(index, placements.length - 1)].isExposed = true;
  return [root, placements];
}

/** An `ArrayBuffer` cannot be a part of another, so one that the value holds is copied even in a loan. */
function bufferAt(bytes: EncodedBytes, { offset, length, isExposed }: Placement): BufferBytes {
  const { lent } = bytes;
  return lent === undefined || isExposed
    ? { buffer: bytes.copy(offset, length).buffer, byteOffset: 0, byteLength: length, isExposed }
    : { buffer: lent.buffer, byteOffset: lent.byteOffset + offset, byteLength: length, isExposed };
}
