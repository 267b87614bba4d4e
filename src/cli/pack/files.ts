/** Finds the files under a folder, and divides their pages into batches of work. */
import { accessSync, constants, lstatSync, readdirSync, statSync } from 'node:fs';
import { sep } from 'node:path';
import { printable } from '../../errors.js';

export const PAGE_SIZE: number = 4096;
/** A batch reads at most this many pages, so a file of any size is streamed. */
export const BATCH_PAGES: number = 1024;
const BATCH_EXTENTS = 256;

/** A run of one file's pages. */
export interface Extent {
  /** The path's bytes, one to a character, since a name need not be valid UTF-8. */
  readonly path: string;
  readonly offset: number;
  readonly length: number;
  /** The number of its first page among all the input's. */
  readonly firstPage: number;
}

export interface Input {
  readonly files: number;
  readonly pages: number;
  readonly batches: readonly (readonly Extent[])[];
}

export type OnSkip = (path: string, reason: string) => void;

export function pathBytes(path: string): Buffer {
  return Buffer.from(path, 'latin1');
}

/** The path as a user would read it, safe for a terminal. */
export function pathText(path: string): string {
  return printable(JSON.stringify(pathBytes(path).toString()));
}

export function reasonOf(error: unknown): string {
  const { code, message } = error as NodeJS.ErrnoException;
  // Node's form is "CODE: reason, call 'path'".
  return /^\w+: ([^,]+)/.exec(message)?.[1] ?? code ?? message;
}

export function findInput(folder: string, onSkip: OnSkip): Input {
  const root = Buffer.from(folder).toString('latin1');
  try {
    if (!statSync(folder).isDirectory()) throw new Error('it is not a folder');
    accessSync(folder, constants.R_OK | constants.X_OK);
  } catch (cause) {
    throw new Error(`cannot read ${pathText(root)}: ${reasonOf(cause)}`, { cause });
  }
  const batches: Extent[][] = [];
  let files = 0;
  let pages = 0;
  let batchStart = -Infinity;
  for (const { path, size } of walk(root, onSkip)) {
    files++;
    for (let offset = 0; offset < size; offset += BATCH_PAGES * PAGE_SIZE) {
      const length = Math.min(size - offset, BATCH_PAGES * PAGE_SIZE);
      const count = Math.ceil(length / PAGE_SIZE);
      if (pages + count - batchStart > BATCH_PAGES || batches[batches.length - 1].length === BATCH_EXTENTS) {
        batches.push([]);
        batchStart = pages;
      }
      batches[batches.length - 1].push({ path, offset, length, firstPage: pages });
      pages += count;
    }
  }
  return { files, pages, batches };
}

/** Yields the regular files under `root`, in the order of their names. */
function* walk(root: string, onSkip: OnSkip): Generator<{ path: string; size: number }> {
  const folders = [root];
  for (let folder = folders.pop(); folder !== undefined; folder = folders.pop()) {
    const prefix = folder.endsWith(sep) ? folder : folder + sep;
    for (const name of orSkip(folder, onSkip, (bytes) => readdirSync(bytes, 'latin1'))?.toSorted() ?? []) {
      const path = prefix + name;
      const stats = orSkip(path, onSkip, (bytes) => lstatSync(bytes));
      if (stats?.isDirectory()) folders.push(path);
      else if (stats?.isFile()) yield { path, size: stats.size };
    }
  }
}

function orSkip<T>(path: string, onSkip: OnSkip, read: (bytes: Buffer) => T): T | undefined {
  try {
    return read(pathBytes(path));
  } catch (error) {
    onSkip(path, reasonOf(error));
    return undefined;
  }
}
