import { type Bytes, toBytes } from '../../arguments.js';
import { hasCode, invalidArgument } from '../../errors.js';
import { breathe } from '../../platform/clock.js';
import type { CacheRecord } from '../records/record.js';
import { SnapshotReader } from '../snapshot/reader.js';
import { SnapshotWriter } from '../snapshot/writer.js';
import { isDue } from '../table/table.js';
import type { Access } from './access.js';

export type Chunks = Iterable<Bytes> | AsyncIterable<Bytes>;

/** A longer chunk is read in parts, between which the event loop may run. */
const BYTES_AT_ONCE = 256 * 1024;

export function* dump(access: Access): IterableIterator<Uint8Array<ArrayBuffer>> {
  const writer = new SnapshotWriter();
  const decode = (record: CacheRecord, target: Uint8Array): void => void access.decodeInto(record, target);
  for (const full of access.entries('', (record) => writer.add(record, decode))) if (full !== undefined) yield full;
  yield* writer.end();
}

export async function load(access: Access, chunks: Chunks): Promise<number> {
  access.tenancy.demandOpen();
  if (typeof chunks !== 'object' || chunks === null || !(Symbol.iterator in chunks || Symbol.asyncIterator in chunks)) {
    throw invalidArgument('chunks', 'an iterable or a stream of bytes, such as createReadStream(file)', chunks);
  }
  let stored = 0;
  const reader = new SnapshotReader((key, value, expiry): void => {
    if (isDue(expiry)) return;
    try {
      access.set(key, value, expiry);
      stored++;
    } catch (error) {
      // A smaller cache takes what it can hold.
      if (!hasCode(error, 'ERR_ZS_TOO_LARGE')) throw error;
    }
  });
  // A whole file's bytes are iterable too.
  for await (const chunk of ArrayBuffer.isView(chunks) ? [chunks] : chunks) {
    const bytes = toBytes('A chunk', chunk);
    for (let at = 0; at < bytes.length; at += BYTES_AT_ONCE) {
      reader.push(bytes.subarray(at, at + BYTES_AT_ONCE));
      await breathe();
    }
  }
  reader.end();
  return stored;
}
