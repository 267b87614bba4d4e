/** Adapts a client of the package `redis`, version 5 or later. */
import { Buffer } from 'node:buffer';
import { type Argument, type Client, INVALIDATIONS, type Subscriber } from './types.js';

export interface NodeRedis {
  readonly options: { keyPrefix?: Argument; database?: number; socket?: object } | undefined;
  readonly isOpen: boolean;
  readonly isReady: boolean;
  readonly socketEpoch: number | undefined;
  sendCommand(args: Argument[], options: object): Promise<unknown>;
  duplicate(options: object): NodeRedis;
  connect(): Promise<unknown>;
  subscribe(channel: string, listener: (keys: Buffer[] | null) => void, bufferMode: true): Promise<unknown>;
  on(event: 'error' | 'end', listener: () => void): unknown;
  unref(): void;
  destroy(): void;
}

/** The byte that starts a bulk string in RESP, by which a type mapping names it. */
const BULK_STRING = 36;
/** These replace the user's own options. With `asap`, commands would be sent in reverse order. */
const COMMAND_OPTIONS = { typeMapping: { [BULK_STRING]: Buffer }, asap: false };

/** `sendCommand` bypasses the client's own client-side cache, and adds no `keyPrefix`. */
export function adaptNodeRedis(redis: NodeRedis): Client {
  const keyPrefix = Buffer.from(redis.options?.keyPrefix ?? '');
  const withPrefix = (key: string): Argument =>
    keyPrefix.length === 0 ? key : Buffer.concat([keyPrefix, Buffer.from(key)]);
  return {
    keyPrefix,
    database: redis.options?.database ?? 0,
    isClosed: !redis.isOpen,
    connectionId: () => (redis.isReady ? (redis.socketEpoch ?? 0) : undefined),
    send: (...args) => redis.sendCommand(args, COMMAND_OPTIONS),
    sendForKey: (name, key, ...args) => redis.sendCommand([name, withPrefix(key), ...args], COMMAND_OPTIONS),
    newSubscriber: (onEnd) => newSubscriber(redis, onEnd),
  };
}

function newSubscriber(original: NodeRedis, onEnd: () => void): Subscriber {
  const redis = original.duplicate({
    RESP: 2,
    // The client refuses these three with RESP2.
    clientSideCache: undefined,
    emitInvalidate: false,
    maintNotifications: 'disabled',
    commandOptions: undefined,
    pingInterval: undefined,
    socket: { ...original.options?.socket, reconnectStrategy: false, socketTimeout: undefined },
  });
  redis.on('error', onEnd);
  redis.on('end', onEnd);
  let isDestroyed = false;
  const destroy = (): void => {
    isDestroyed = true;
    try {
      redis.destroy();
    } catch {
      // Version 5 throws if the connection has already ended.
    }
  };
  return {
    // Version 5 goes on with a connection attempt that `destroy` interrupts.
    connect: () => redis.connect().then(() => isDestroyed && (redis.unref(), destroy())),
    send: (...args) => redis.sendCommand(args, COMMAND_OPTIONS),
    subscribe: (listener) => redis.subscribe(INVALIDATIONS, listener, true),
    unref: () => redis.unref(),
    destroy,
  };
}
