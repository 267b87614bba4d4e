/**
 * Turns a description into MessagePack and back, with msgpackr.
 *
 * Its build without `eval` runs under a strict CSP and loads no native code. Only standard MessagePack is written, so
 * what is stored does not depend on msgpackr's extensions or on its version.
 */
import { Packr, Unpackr } from 'msgpackr/index-no-eval';
import type { Description } from './format.js';

/** msgpackr keeps its buffer for later calls. After a description longer than this, it is given a small one instead. */
const LONGEST_KEPT = 2 ** 20;
const FRESH_BYTES = 8192;

const packer = new Packr({ useRecords: false });
const unpacker = new Unpackr({ useRecords: false, structuredClone: false });

export function pack(description: Description): Uint8Array {
  const bytes = packer.pack(description);
  if (bytes.length > LONGEST_KEPT) {
    packer.useBuffer(typeof Buffer === 'function' ? Buffer.alloc(FRESH_BYTES) : new Uint8Array(FRESH_BYTES));
  }
  return bytes;
}

/** `bytes` must be private memory, since browsers decode no text in shared memory. The result is not checked. */
export function unpack(bytes: Uint8Array<ArrayBuffer>): unknown {
  return unpacker.unpack(bytes);
}
