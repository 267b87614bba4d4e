/** Tells which package a user's client comes from, and refuses the kinds that a near cache cannot use. */
import { invalidArgument, ZsmallocError } from '../../errors.js';
import { adaptIoRedis, type IoRedis } from './ioredis.js';
import { adaptNodeRedis, type NodeRedis } from './node-redis.js';
import type { Client } from './types.js';

export function toClient(redis: unknown): Client {
  const client = adapt(redis);
  if (!client.isClosed) return client;
  throw new ZsmallocError('ERR_ZS_INVALID_ARGUMENT', 'The Redis client is closed. Call its connect() first.');
}

function adapt(redis: unknown): Client {
  const members = Object(redis) as Record<string, unknown>;
  const has = (...methods: string[]): boolean => methods.every((name) => typeof members[name] === 'function');
  if (members.isCluster === true || has('nodeClient')) {
    throw new ZsmallocError(
      'ERR_ZS_UNSUPPORTED',
      'A near cache does not support Redis Cluster. Give it a client of a single server.',
    );
  }
  if (has('duplicate', 'getBuffer')) return adaptIoRedis(redis as IoRedis);
  if (has('duplicate', 'withTypeMapping', 'unref')) return adaptNodeRedis(redis as NodeRedis);
  if (!has('sendCommand')) throw invalidArgument('redis', 'a client from the package redis or ioredis', redis);
  throw new ZsmallocError(
    'ERR_ZS_UNSUPPORTED',
    "A near cache needs what createClient() of redis 5 or later returns, or ioredis's new Redis(). It cannot use a pool, createSentinel() or an older client.",
  );
}
