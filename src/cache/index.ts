/** The entry `zsmalloc/cache`. */
export type { MmStat } from '../zram/mm-stat.js';
export type { SharedCacheStats } from './calls/stats-types.js';
export type { PoolOptions, SetOptions, SharedCacheOptions } from './table/options.js';
export type { Bytes, Codec, FetchOptions, Namespace, NamespaceOptions, Signal } from './api/namespace-types.js';
export type { SnapshotSource, SnapshotStream } from './api/snapshot-types.js';
export { type Pool, SharedCache } from './api/shared-cache.js';
