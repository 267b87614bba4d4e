/// <reference lib="esnext.disposable" preserve="true" />
/** Declares the public types of a near cache. */
import type { EncodingOption } from '../encodings/types.js';

/** A client of `redis` or of `ioredis`, spelled out so that the types need neither package. */
export interface RedisClient {
  duplicate(...options: never[]): unknown;
  sendCommand(...command: never[]): unknown;
}

export interface NearCacheOptions<T> {
  /** What every key starts with in Redis, after the client's own `keyPrefix`. Default `''`. */
  prefix?: string | undefined;
  /** How values are stored in Redis. Default `'json'`. */
  encoding?: EncodingOption<T> | undefined;
  /**
   * How many decoded values this near cache keeps, to return again for as long as the shared copy lasts. Callers then
   * get the same object, so JSON values are frozen. Default 0.
   */
  localEntries?: number | undefined;
  /** How often the link to Redis is tested. After two heartbeats of silence no copy is read. Default 1000. */
  heartbeatMs?: number | undefined;
}

export interface NearCacheSetOptions {
  /** How long the key lasts in Redis. Default `Infinity`. */
  ttlMs?: number | undefined;
}

/**
 * The keys of a Redis server that start with one prefix, with copies of them in a `SharedCache`. Its own keys leave the
 * prefix out. It gives values of type `T`, and takes those of type `Input`.
 */
export interface NearCache<T, Input = T> {
  /** The decoded value, or `undefined`. It asks Redis only if there is no copy that can be trusted. */
  get(key: string): Promise<T | undefined>;
  /** Writes the value to Redis. Once this has resolved, nobody who shares the cache reads an older value. */
  set(key: string, value: Input, options?: NearCacheSetOptions): Promise<void>;
  /** Removes the key from Redis, with the same guarantee, and resolves to whether it was there. */
  delete(key: string): Promise<boolean>;
  /** Closes the connection that this near cache opened. The client and the cache stay open. */
  close(): Promise<void>;
  /** Closes, for `await using`. */
  [Symbol.asyncDispose](): Promise<void>;
}
