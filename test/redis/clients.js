/** Connects the clients of both packages in one way, with each protocol. A process loads only the one that it uses. */
import { HOST } from './servers.js';

const RETRY_MS = 20;

const nodeRedis = (RESP) => async (port, options) =>
  (await import('redis'))
    .createClient({ RESP, socket: { host: HOST, port, reconnectStrategy: RETRY_MS }, ...options })
    .on('error', () => {})
    .connect();

const ioredis = (protocol) => async (port, options) => {
  const { Redis } = await import('ioredis');
  const { database: db, ...rest } = options ?? {};
  const settings = { host: HOST, port, protocol, db, retryStrategy: () => RETRY_MS, disconnectTimeout: 0, ...rest };
  const redis = new Redis({ ...settings, lazyConnect: true }).on('error', () => {});
  await redis.connect();
  return redis;
};

/** Each takes a port, and options that include `database`, `keyPrefix`, `username` and `password`. */
export const CLIENTS = {
  'redis, RESP3': nodeRedis(3),
  'ioredis, RESP3': ioredis(3),
  'redis, RESP2': nodeRedis(2),
  'ioredis, RESP2': ioredis(2),
};

export function disconnect(redis) {
  if ('status' in redis) redis.disconnect();
  else redis.destroy();
}
