/**
 * Defines `nearCache`, which checks its arguments and starts the parts of a near cache:
 * - `clients/` hides which package the user's client comes from.
 * - `copies.ts` keeps what was read in the shared cache.
 * - `tracker.ts` ends copies when Redis tells of a change, and `link.ts` keeps a tracker running.
 * - `view.ts` has `get`, `set` and `delete`.
 */
import { orDefault, toInteger, toOptions } from '../arguments.js';
import type { SharedCache } from '../cache/index.js';
import { toEncodings } from '../encodings/encodings.js';
import { invalidArgument } from '../errors.js';
import { toClient } from './clients/adapt.js';
import type { Client } from './clients/types.js';
import { Copies } from './copies.js';
import { askDatabase } from './identity.js';
import { connectTimeoutMs, Link } from './link.js';
import { within } from './tracker.js';
import type { NearCache, NearCacheOptions, RedisClient } from './types.js';
import { NearCacheView, toKey } from './view.js';

/** Two heartbeats must fit in a timer. */
const LONGEST_HEARTBEAT_MS = 2 ** 29;

/** A near cache of strings. */
export function nearCache<T extends string = string>(
  cache: SharedCache,
  redis: RedisClient,
  options: NearCacheOptions<string> & { encoding: 'string' },
): Promise<NearCache<T>>;
/** A near cache of bytes. */
export function nearCache<T extends Uint8Array = Uint8Array>(
  cache: SharedCache,
  redis: RedisClient,
  options: NearCacheOptions<Uint8Array> & { encoding: 'bytes' },
): Promise<NearCache<T & Uint8Array<ArrayBuffer>, T>>;
/**
 * Reads and writes the keys behind `prefix` in Redis, and keeps one copy of each key that is read for all who share
 * `cache`. `redis` is a connected client. It opens one more connection, on which Redis tells it of changes.
 */
export function nearCache<T = unknown>(
  cache: SharedCache,
  redis: RedisClient,
  options?: NearCacheOptions<T>,
): Promise<NearCache<T>>;
export async function nearCache(
  cache: SharedCache,
  redis: RedisClient,
  userOptions: object = {},
): Promise<NearCache<unknown>> {
  if (typeof cache?.namespace !== 'function') throw invalidArgument('cache', 'a SharedCache', cache);
  const options = toOptions(userOptions, ['prefix', 'encoding', 'localEntries', 'heartbeatMs']);
  const prefix = toKey('prefix', orDefault(options.prefix, ''));
  const localEntries = toInteger('localEntries', orDefault(options.localEntries, 0), 0, 2 ** 23);
  const heartbeatMs = toInteger('heartbeatMs', orDefault(options.heartbeatMs, 1000), 1, LONGEST_HEARTBEAT_MS);
  const [privateEncoding, sharedEncoding] = toEncodings(options.encoding);
  const client = toClient(redis);
  const database = await within(connectTimeoutMs(heartbeatMs), askDatabaseWhenReady(client, prefix));
  const { keyPrefix } = client;
  const copies = new Copies(cache, { database, keyPrefix, prefix, localEntries, patienceMs: heartbeatMs });
  const link = await Link.open({ client, copies, database, prefix, heartbeatMs });
  return new NearCacheView(client, copies, link, prefix, localEntries > 0 ? sharedEncoding : privateEncoding);
}

/** ioredis sends some commands before it is ready, such as while the server loads its data. */
async function askDatabaseWhenReady(client: Client, prefix: string): Promise<number> {
  const database = await askDatabase(client);
  // The client holds this command back until it is ready, or fails.
  if (client.connectionId() === undefined) await client.sendForKey('pttl', prefix);
  return database;
}
