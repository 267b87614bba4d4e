/** Real files for the workloads: those in this project's `node_modules`, which the lock file fixes. */
import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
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

/** A folder for a peer's files, in memory where the system has such a place. */
export async function inScratchFolder(work: (folder: string) => Promise<void>): Promise<void> {
  const folder = mkdtempSync(join(existsSync('/dev/shm') ? '/dev/shm' : tmpdir(), 'zsmalloc-bench-'));
  try {
    await work(folder);
  } finally {
    rmSync(folder, { recursive: true });
  }
}
