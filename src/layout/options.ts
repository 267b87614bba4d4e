/** Defines a pool's options, checks them and fills in their defaults. */
import { orDefault, toInteger, toOptions } from '../arguments.js';
import { invalidArgument } from '../errors.js';

export interface PoolOptions {
  /** Bytes for objects, rounded down to whole pages: from `chainSize` pages to 16 GiB. Metadata is extra. */
  capacity: number;
  /** Shown in stats and errors; up to 256 UTF-16 units. Default `'zsmalloc'`. */
  name?: string | undefined;
  /** The most pages that a size class takes at a time, 4 to 16. Default 8. */
  chainSize?: number | undefined;
  /** The unit of memory: a power of two from 4096 to 65536. Default 4096. */
  pageSize?: number | undefined;
  /** The largest object, from `pageSize` to 2,000 MiB. Default `pageSize`. */
  maxObjectSize?: number | undefined;
  /** The most objects. Only those in use take memory. Default `capacity / 32`. */
  maxObjects?: number | undefined;
  /** Threads attached at one time, up to 1000. Default 128. */
  maxThreads?: number | undefined;
  /** Objects that one thread has mapped at one time, up to 65536. Default 256. */
  maxMappings?: number | undefined;
  /** The longest wait for a lock whose owner is not known to be dead. Default 10000. */
  lockTimeoutMs?: number | undefined;
}

/** The options, checked and with their defaults filled in. */
export type Settings = { readonly [K in keyof PoolOptions]-?: NonNullable<PoolOptions[K]> };

export const MAX_CAPACITY: number = 16 * 2 ** 30;
export const MAX_OBJECTS: number = MAX_CAPACITY / 32;
export const MAX_NAME_LENGTH: number = 256;
const PAGE_SIZES: readonly number[] = [4096, 8192, 16384, 32768, 65536];
const MAX_THREADS: number = 1000;
/** A round number that fits in an entry's size word. */
export const MAX_OBJECT_SIZE: number = 2000 * 2 ** 20;

export const POOL_OPTIONS: readonly (keyof PoolOptions)[] = [
  'capacity',
  'name',
  'chainSize',
  'pageSize',
  'maxObjectSize',
  'maxObjects',
  'maxThreads',
  'maxMappings',
  'lockTimeoutMs',
];

function toChainSize(value: unknown): number {
  return toInteger('chainSize', orDefault(value, 8), 4, 16);
}

function toPageSize(value: unknown): number {
  const size = orDefault(value, 4096);
  if (typeof size === 'number' && PAGE_SIZES.includes(size)) return size;
  throw invalidArgument('pageSize', 'a power of two from 4096 to 65536', size);
}

export function toSettings(given: unknown): Settings {
  const options = toOptions(given, POOL_OPTIONS);
  const chainSize = toChainSize(options.chainSize);
  const pageSize = toPageSize(options.pageSize);
  const bytes = options.capacity;
  if (typeof bytes !== 'number' || !(bytes >= chainSize * pageSize && bytes < MAX_CAPACITY + pageSize)) {
    throw invalidArgument('capacity', `a number of bytes from ${chainSize * pageSize} to ${MAX_CAPACITY}`, bytes);
  }
  const name = orDefault(options.name, 'zsmalloc');
  if (typeof name !== 'string' || name.length > MAX_NAME_LENGTH) {
    throw invalidArgument('name', `a string of up to ${MAX_NAME_LENGTH} UTF-16 units`, name);
  }
  const capacity = Math.floor(bytes / pageSize) * pageSize;
  return {
    capacity,
    name,
    chainSize,
    pageSize,
    maxObjectSize: toInteger('maxObjectSize', orDefault(options.maxObjectSize, pageSize), pageSize, MAX_OBJECT_SIZE),
    maxObjects: toInteger('maxObjects', orDefault(options.maxObjects, capacity / 32), 1, MAX_OBJECTS),
    maxThreads: toInteger('maxThreads', orDefault(options.maxThreads, 128), 1, MAX_THREADS),
    maxMappings: toInteger('maxMappings', orDefault(options.maxMappings, 256), 1, 65536),
    lockTimeoutMs: toInteger('lockTimeoutMs', orDefault(options.lockTimeoutMs, 10_000), 0, 2 ** 31 - 1),
  };
}
