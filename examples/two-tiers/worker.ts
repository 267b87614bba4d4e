// One process of a server. It reads and writes users in Redis, through the cache that its machine shares.
import { createClient } from 'redis';
import { SharedCache } from 'zsmalloc/cache';
import { nearCache } from 'zsmalloc/redis';

interface User {
  name: string;
}
export interface Request {
  key: string;
  /** What to write, if anything. */
  user?: User;
}
export interface Reply {
  user: User | undefined;
  isHit: boolean;
}

const [cacheName, url, prefix] = process.argv.slice(2);
const cache = SharedCache.open(cacheName);
const redis = await createClient({ url }).connect();
const users = await nearCache<User>(cache, redis, { prefix });

process.on('message', async ({ key, user }: Request): Promise<void> => {
  if (user !== undefined) await users.set(key, user, { ttlMs: 60_000 });
  const { hits } = cache.stats();
  process.send?.({ user: await users.get(key), isHit: cache.stats().hits > hits } satisfies Reply);
});
process.on('disconnect', async (): Promise<void> => {
  await users.close();
  await redis.close();
});
process.send?.('ready');
