/** One process of the near cache's memory benchmark. It reads every key, and reports how much its heap has grown. */
import { once } from 'node:events';
import { createClient } from 'redis';
import { SharedCache } from 'zsmalloc/cache';
import { nearCache } from 'zsmalloc/redis';

export interface ReaderSettings {
  readonly url: string;
  readonly prefix: string;
  readonly count: number;
  /** The shared cache's name. Without one, the process uses the client's own cache. */
  readonly name?: string;
  readonly directory?: string;
}

const IN_FLIGHT = 64;

function privateBytes(): number {
  // The second collection frees the buffers that the first found dead.
  for (let i = 0; i < 2; i++) globalThis.gc?.();
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}

async function openReader({
  url,
  prefix,
  name,
  directory,
}: ReaderSettings): Promise<(key: string) => Promise<unknown>> {
  if (name === undefined) {
    const redis = await createClient({ url, RESP: 3, clientSideCache: { maxEntries: 0 } }).connect();
    return (key) => redis.get(prefix + key);
  }
  const near = await nearCache(SharedCache.open(name, { directory }), await createClient({ url }).connect(), {
    prefix,
  });
  return (key) => near.get(key);
}

process.on('disconnect', () => process.exit());
const settings = JSON.parse(process.argv[2]) as ReaderSettings;
const read = await openReader(settings);
const before = privateBytes();
process.send?.('ready');
await once(process, 'message');
let next = 0;
const lane = async (): Promise<void> => {
  while (next < settings.count) await read(String(next++));
};
await Promise.all(Array.from({ length: IN_FLIGHT }, lane));
process.send?.(privateBytes() - before);
// This keeps the reader, and so its cache, from being collected before the measurement.
await read('0');
