// Keeps a cache in a gzipped file between runs.
import { randomUUID } from 'node:crypto';
import { createReadStream, createWriteStream } from 'node:fs';
import { rename, rm } from 'node:fs/promises';
import { pipeline } from 'node:stream/promises';
import { createGunzip, createGzip } from 'node:zlib';
import type { SharedCache } from 'zsmalloc/cache';

export async function save(cache: SharedCache, file: string): Promise<void> {
  const temporary = `${file}.${randomUUID()}.tmp`;
  const output = createWriteStream(temporary, { flush: true });
  const closed = new Promise<void>((resolve) => output.once('close', () => resolve(undefined)));
  try {
    await pipeline(cache.dump(), createGzip(), output);
    await rename(temporary, file);
  } finally {
    output.destroy();
    await closed; // or else a file that is still being opened could appear after its removal
    await rm(temporary, { force: true });
  }
}

export async function restore(cache: SharedCache, file: string): Promise<void> {
  try {
    await pipeline(createReadStream(file), createGunzip(), (chunks) => cache.load(chunks));
  } catch (error) {
    cache.clear(); // leave this out to keep the sound entries before the fault
    console.error(`Starting cold: ${error}`);
  }
}
