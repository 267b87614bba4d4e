/** Adapts a client of the package `ioredis`, version 5 or later. */
import { Buffer } from 'node:buffer';
import { type Argument, type Client, INVALIDATIONS, type Subscriber } from './types.js';

type Commands = Record<
  'client' | 'info' | 'ping' | 'getBuffer' | 'pttl' | 'set' | 'del' | 'subscribe',
  (...args: Argument[]) => Promise<unknown>
>;

export interface IoRedis extends Commands {
  readonly options: { keyPrefix?: Argument; db?: number };
  readonly condition?: { select?: number } | null;
  readonly status: string;
  readonly stream: { unref?(): void } | undefined;
  duplicate(options: object): IoRedis;
  connect(): Promise<unknown>;
  on(event: 'error' | 'close' | 'connect', listener: () => void): unknown;
  on(event: 'messageBuffer', listener: (channel: Buffer, keys: Buffer[] | null) => void): unknown;
  disconnect(): void;
}

/** The client's own methods add its `keyPrefix`. */
export function adaptIoRedis(redis: IoRedis): Client {
  return {
    keyPrefix: Buffer.from(redis.options.keyPrefix ?? ''),
    database: redis.condition?.select ?? redis.options.db ?? 0,
    isClosed: redis.status === 'end',
    connectionId: () => (redis.status === 'ready' ? redis.stream : undefined),
    send: (name, ...args) => redis[name](...args),
    sendForKey: (name, key, ...args) => redis[name === 'get' ? 'getBuffer' : name](key, ...args),
    newSubscriber: (onEnd) => newSubscriber(redis, onEnd),
  };
}

function newSubscriber(original: IoRedis, onEnd: () => void): Subscriber {
  const redis = original.duplicate({
    protocol: 2,
    // The client refuses the other values of these two with RESP2.
    replyMapping: 'legacy',
    maintNotifications: 'disabled',
    lazyConnect: true,
    retryStrategy: null,
    sentinelRetryStrategy: null,
    reconnectOnError: null,
    enableAutoPipelining: false,
    // The check waits until the server has loaded its data, which the user's client has done already.
    enableReadyCheck: false,
    // A silent server would not answer a polite close.
    disconnectTimeout: 0,
  });
  // The rejection of `connect` says only that the connection closed, so keep the reason.
  let reason: unknown;
  redis.on('error', (error?: unknown): void => void (reason ??= error));
  redis.on('close', onEnd);
  return {
    connect: () => redis.connect().catch((error: unknown) => Promise.reject(reason ?? error)),
    send: (name, ...args) => redis[name](...args),
    subscribe: (listener) => {
      // The event `message` would join the keys into one string.
      redis.on('messageBuffer', (_, keys) => listener(keys));
      return redis.subscribe(INVALIDATIONS);
    },
    unref: (): void => {
      const unref = (): void => redis.stream?.unref?.();
      redis.on('connect', unref);
      unref();
    },
    destroy: () => redis.disconnect(),
  };
}
