/** The tasks of `pack`'s workers, which store, verify or free one batch of pages. */
import { closeSync, openSync, readSync } from 'node:fs';
import { emptyTally, type Tally } from '../../zram/mm-stat.js';
import { scramble } from '../random.js';
import { Disk, type DiskBuffers } from './disk.js';
import { BATCH_PAGES, type Extent, PAGE_SIZE, pathBytes, pathText, reasonOf } from './files.js';

export interface Task {
  readonly step: 'store' | 'verify' | 'free';
  readonly disk: DiskBuffers;
  readonly batch: readonly Extent[];
  /**
   * The share of pages that `free` frees. A hash of each page's number decides, so a larger share includes a smaller
   * one.
   */
  readonly share: number;
}

export interface Result {
  readonly tally: Tally;
  /** File bytes that were read back equal. */
  verifiedBytes: number;
  readonly skipped: [path: string, reason: string][];
}

const content = Buffer.alloc(BATCH_PAGES * PAGE_SIZE);
const restored = Buffer.alloc(PAGE_SIZE);

export function runTask({ step, disk: buffers, batch, share }: Task): Result {
  const disk = new Disk(buffers);
  const result: Result = { tally: emptyTally(), verifiedBytes: 0, skipped: [] };
  try {
    for (const extent of batch) {
      if (step === 'store') store(disk, extent, result);
      else if (step === 'verify') verify(disk, extent, result);
      else for (const page of pagesOf(extent)) if (scramble(page + 1) / 2 ** 32 < share) disk.discard(page);
    }
  } finally {
    // Gives back this thread's cached slots, so that the figures between steps are exact.
    disk.pool.detach();
  }
  return result;
}

function pagesOf({ firstPage, length }: Extent): number[] {
  return Array.from({ length: Math.ceil(length / PAGE_SIZE) }, (_: unknown, i: number): number => firstPage + i);
}

/** Reads an extent into `content`, padded with zeros to a whole page. Returns why it could not, if so. */
function readExtent({ path, offset, length }: Extent): string | undefined {
  try {
    const descriptor = openSync(pathBytes(path), 'r');
    try {
      for (let done = 0, count = 0; done < length; done += count) {
        count = readSync(descriptor, content, done, length - done, offset + done);
        if (count === 0) return 'it is shorter than its listed size';
      }
    } finally {
      closeSync(descriptor);
    }
  } catch (error) {
    return reasonOf(error);
  }
  content.fill(0, length, Math.ceil(length / PAGE_SIZE) * PAGE_SIZE);
  return undefined;
}

function contentOf(extent: Extent, page: number): Uint8Array {
  const start = (page - extent.firstPage) * PAGE_SIZE;
  return new Uint8Array(content.buffer, content.byteOffset + start, PAGE_SIZE);
}

function store(disk: Disk, extent: Extent, result: Result): void {
  const failure = readExtent(extent);
  if (failure !== undefined) result.skipped.push([extent.path, failure]);
  else for (const page of pagesOf(extent)) disk.write(page, contentOf(extent, page), result.tally);
}

function verify(disk: Disk, extent: Extent, result: Result): void {
  const pages = pagesOf(extent).filter((page: number): boolean => disk.has(page));
  const failure = pages.length > 0 ? readExtent(extent) : undefined;
  if (failure !== undefined) throw new Error(`cannot read ${pathText(extent.path)} again to verify it: ${failure}`);
  for (const page of pages) {
    const start = (page - extent.firstPage) * PAGE_SIZE;
    if (!disk.read(page, restored) || !restored.equals(contentOf(extent, page))) {
      throw new Error(
        `the page at byte ${extent.offset + start} of ${pathText(extent.path)} differs from the stored one. ` +
          'If the file has not changed meanwhile, this is a bug in zsmalloc',
      );
    }
    result.verifiedBytes += Math.min(PAGE_SIZE, extent.length - start);
  }
}
