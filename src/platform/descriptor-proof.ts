/**
 * Proves a thread's death in Node with no `/proc`. A thread holds an unlinked temporary file open, and Node closes it once
 * the worker has stopped. A random size tells the file from a later one with its descriptor. An inode number would
 * not, since file systems reuse it just as promptly, and `--permission` forbids setting a file's times.
 */
import { attempt, builtin, failureOf, isNode, randomWord } from './host.js';

export interface HeldFile {
  readonly descriptor: number;
  readonly size: number;
}

const CLOSED = -1;

let held: HeldFile | undefined;

/** This thread's file, opened at the first call at which `fs` is shown to be the real one. */
export function ownFile(): HeldFile | undefined {
  // Bun and Deno do not tie descriptors to workers.
  return isNode() ? (held ??= attempt(openFile)) : undefined;
}

function openFile(): HeldFile | undefined {
  const fs = builtin('fs') as typeof import('node:fs');
  const path = `${builtin('os')?.tmpdir()}/zsmalloc-${process.pid}-${randomWord() >>> 0}`;
  // This opens a file in native code, where no mock of `fs` reaches. An empty file sets no variable.
  const openNatively = (): unknown => failureOf(() => process.loadEnvFile(path));
  const before = openNatively();
  if (before === 'none') return undefined;
  const descriptor = fs.openSync(path, 'wx', 0o600);
  // Where `--permission` forbids reading, the real `fs` is refused too, and one in memory is not.
  const isReal =
    before === 'ERR_ACCESS_DENIED' ? failureOf(() => fs.statSync(path)) === before : openNatively() !== 'ENOENT';
  attempt(() => fs.unlinkSync(path));
  // A descriptor that a mock made up may have the number of a real one, so it is neither written to nor closed.
  if (!isReal) return undefined;
  const size = 2 + (randomWord() >>> 16);
  if (sizeOf(descriptor) === 0) attempt(() => fs.writeSync(descriptor, '\n', size - 1));
  if (sizeOf(descriptor) === size) return { descriptor, size };
  fs.closeSync(descriptor);
  return undefined;
}

/** Whether the descriptor is closed, or now belongs to another file. `size` is 0 if the file's size is not known. */
export function isFileGone({ descriptor, size }: HeldFile): boolean {
  const differs = (): boolean => {
    const found = sizeOf(descriptor);
    return found === CLOSED || (found !== undefined && size !== 0 && found !== size);
  };
  if (!differs()) return false;
  // This thread's own file is the control case: only the real `fstat` knows its size. The descriptor is then checked
  // again, in case a stub gave the first answer and has since been removed.
  const control = ownFile();
  return control !== undefined && sizeOf(control.descriptor) === control.size && differs();
}

function sizeOf(descriptor: number): number | undefined {
  let size: unknown;
  const failure = failureOf(() => (size = builtin('fs')?.fstatSync(descriptor).size));
  return failure === 'EBADF' ? CLOSED : typeof size === 'number' ? size : undefined;
}
