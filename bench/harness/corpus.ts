/** Real files for the workloads: those in this project's `node_modules`, which the lock file fixes. */
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { findInput, pathBytes } from '#internal/cli/pack/files.js';

export function* realFiles(pattern: RegExp = /./): Generator<Buffer> {
  const { batches } = findInput(fileURLToPath(new URL('../../../node_modules', import.meta.url)), () => {});
  for (const { path, offset } of batches.flat())
    if (offset === 0 && pattern.test(path)) yield readFileSync(pathBytes(path));
}

/** Markdown and JSON, end to end, in shared memory. */
export function realText(): Uint8Array {
  const text = Buffer.concat([...realFiles(/\.(md|json)$/)]);
  const shared = new Uint8Array(new SharedArrayBuffer(text.length));
  shared.set(text);
  return shared;
}

/** `count` values of `size` bytes, evenly spaced over a private copy of the text. */
export function slicesOf(text: Uint8Array, size: number, count: number): Buffer[] {
  const copy = Buffer.from(text);
  const step = (copy.length - size) / count;
  return Array.from({ length: count }, (_, i) => copy.subarray(Math.floor(i * step), Math.floor(i * step) + size));
}
