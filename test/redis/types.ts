// This is compiled and never run.
import { Redis } from 'ioredis';
import { createClient, RESP_TYPES, type RedisClientType } from 'redis';
import { SharedCache } from 'zsmalloc/cache';
import { type NearCache, nearCache } from 'zsmalloc/redis';

interface User {
  name: string;
}
declare const cache: SharedCache;
declare const typed: RedisClientType;
const redis = await createClient().connect();

for (const client of [redis, typed, new Redis()]) await nearCache(cache, client);
await nearCache(cache, createClient({ RESP: 2 }));
await nearCache(cache, redis.withTypeMapping({ [RESP_TYPES.BLOB_STRING]: Buffer }));
await nearCache(cache, new Redis({ replyMapping: 'resp3' }));

await using users: NearCache<User> = await nearCache<User>(cache, redis, { prefix: 'user:', localEntries: 10 });
export const user: User | undefined = await users.get('1');
export const wasThere: boolean = await users.delete('1');
await users.set('1', { name: 'Ada' }, { ttlMs: 1000 });

export const page: string | undefined = await (await nearCache(cache, redis, { encoding: 'string' })).get('1');
const tiles = await nearCache(cache, redis, { encoding: 'bytes' });
await tiles.set('1', Buffer.alloc(1));
export const response = new Response(await tiles.get('1'));
const encoding = { encode: (date: Date) => date.toJSON(), decode: (bytes: Uint8Array) => new Date(bytes.length) };
export const date: Date | undefined = await (await nearCache(cache, redis, { encoding })).get('1');

// @ts-expect-error The value has another type.
await users.set('1', 1);
// @ts-expect-error A number is no string.
await nearCache<number>(cache, redis, { encoding: 'string' });
// @ts-expect-error The promise was not awaited.
await nearCache(cache, createClient().connect());
