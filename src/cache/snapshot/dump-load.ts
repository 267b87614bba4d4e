/** Writes a cache's entries as a snapshot, and stores those of one. */
import { toBytes } from '../../arguments.js';
import { hasCode, invalidArgument } from '../../errors.js';
import { yieldToEventLoop } from '../../platform/clock.js';
import { hasPrefix } from '../records/key.js';
import { PageCollector } from '../records/page-collector.js';
import type { CacheRecord } from '../records/record.js';
import { type Collector, SnapshotReader } from './reader.js';
import { UNSAVED_PREFIX } from './unsaved.js';
import { SnapshotWriter } from './writer.js';
import { isDue, type Table } from '../table/table.js';
import type { Operations } from '../operations/operations.js';
import type { SnapshotSource, SnapshotStream } from './source-types.js';

const SKIP: Collector = { push: (): void => {}, take: (): undefined => undefined };

/** A longer chunk is read in parts, between which the event loop may run. */
const BYTES_AT_ONCE = 256 * 1024;

export function* dump(operations: Operations): IterableIterator<Uint8Array<ArrayBuffer>> {
  const writer = new SnapshotWriter();
  const decode = (record: CacheRecord, target: Uint8Array): void => void operations.decodeInto(record, target);
  const add = (record: CacheRecord): Uint8Array<ArrayBuffer> | undefined =>
    hasPrefix(record.view, 0, UNSAVED_PREFIX) ? undefined : writer.add(record, decode);
  for (const full of operations.entries('', add)) if (full !== undefined) yield full;
  yield* writer.end();
}

function chunksOf(source: unknown): Iterable<unknown> | AsyncIterable<unknown> {
  // A whole file's bytes are iterable too, so they come first.
  if (ArrayBuffer.isView(source) || Object.prototype.toString.call(source).endsWith('ArrayBuffer]')) return [source];
  if (typeof source === 'object' && source !== null) {
    const {
      [Symbol.iterator]: sync,
      [Symbol.asyncIterator]: async,
      getReader,
    } = source as Record<PropertyKey, unknown>;
    if (typeof sync === 'function' || typeof async === 'function') return source as AsyncIterable<unknown>;
    if (typeof getReader === 'function') return readStream(source as SnapshotStream);
  }
  throw invalidArgument('chunks', 'an iterable or a stream of bytes, such as createReadStream(file)', source);
}

/** Reads a web stream as its own iterator would: it cancels one that is left early, and releases it. */
async function* readStream(stream: SnapshotStream): AsyncIterable<unknown> {
  const reader = stream.getReader();
  try {
    for (let next = await reader.read(); !next.done; next = await reader.read()) yield next.value;
  } finally {
    // This does nothing to a stream that has ended, and repeats the error of one that has failed.
    reader.cancel().catch((): void => {});
    reader.releaseLock();
  }
}

/** Chooses a collector for a value that has expired or may not fit, so that such a value is never held whole. */
function collectorFor(table: Table, length: number, expiry: number): Collector | undefined {
  if (isDue(expiry)) return SKIP;
  const mostBytes = Math.min(table.space.pages, table.poolSettings.maxObjects) * table.pageSize;
  return length > mostBytes ? new PageCollector(table, length, mostBytes) : undefined;
}

export async function load(operations: Operations, source: SnapshotSource): Promise<number> {
  operations.context.assertOpen();
  const chunks = chunksOf(source);
  let stored = 0;
  const store = (key: string, value: Uint8Array, expiry: number): void => {
    if (isDue(expiry)) return;
    try {
      operations.set(key, value, expiry);
      stored++;
    } catch (error) {
      // A smaller cache takes what it can hold.
      if (!hasCode(error, 'ERR_ZS_TOO_LARGE')) throw error;
    }
  };
  const reader = new SnapshotReader(store, (length, expiry) => collectorFor(operations.table, length, expiry));
  for await (const chunk of chunks) {
    const bytes = toBytes('A chunk', chunk);
    for (let at = 0; at < bytes.length; at += BYTES_AT_ONCE) {
      reader.push(bytes.subarray(at, at + BYTES_AT_ONCE));
      await yieldToEventLoop();
    }
  }
  reader.end();
  return stored;
}
