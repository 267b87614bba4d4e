/** Encodes a value as a list of parts, so that the caller can copy each array once, straight to where it belongs. */
import { roundUp } from '../arguments.js';
import { ZsmallocError } from '../errors.js';
import { attempt } from '../platform/host.js';
import { BufferTable, type Extent } from './buffer-table.js';
import { describe } from './describe.js';
import { ALIGNMENT, checksumOf, Field, MAGIC, setWord, VERSION } from './format.js';
import { pack } from './message-pack.js';

const PADDING = new Uint8Array(2 * ALIGNMENT);

export class EncodedValue {
  /** The length of the encoding, in bytes. */
  readonly size: number;
  /** The header and the description, padded up to the first buffer. */
  readonly #head: Uint8Array;
  readonly #extents: readonly Extent[];

  /** Reads all of the value now, except for the bytes of its arrays. */
  constructor(value: unknown) {
    const buffers = new BufferTable();
    const root = describe(value, buffers);
    const { lengths, exposed, extents, size } = buffers.layOut();
    const description = pack([root, lengths, exposed]);
    const end = Field.End + description.length;
    const head = new Uint8Array(lengths.length > 0 ? roundUp(end, ALIGNMENT) : end);
    head.set(description, Field.End);
    setWord(head, Field.Signature, MAGIC | (VERSION << 24));
    setWord(head, Field.DescriptionLength, description.length);
    setWord(head, Field.Checksum, checksumOf(head, Field.DescriptionLength, end));
    this.size = head.length + size;
    this.#head = head;
    this.#extents = extents;
  }

  /** The whole encoding, when joined in order. The arrays' parts are views of the user's memory. */
  parts(): Uint8Array[] {
    const parts = [this.#head];
    const pad = (length: number): unknown => length > 0 && parts.push(PADDING.subarray(0, length));
    let end = 0;
    for (const extent of this.#extents) {
      pad(extent.offset - end);
      if (extent.length > 0) parts.push(bytesOf(extent));
      end = extent.offset + extent.length;
    }
    pad(this.size - this.#head.length - end);
    return parts;
  }
}

function bytesOf({ source, sourceOffset, length }: Extent): Uint8Array {
  const bytes = attempt(() => new Uint8Array(source, sourceOffset, length));
  if (bytes !== undefined) return bytes;
  throw new ZsmallocError(
    'ERR_ZS_INVALID_ARGUMENT',
    'An array of the value was transferred or has shrunk before it could be copied. Leave it alone until the call ends.',
  );
}
