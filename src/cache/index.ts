/** Lists what `zsmalloc/cache` exports. */
export type { MmStat } from '../zram/mm-stat.js';
export type { SharedCacheStats } from './operations/stats-types.js';
export type { PoolOptions, SetOptions, SharedCacheOptions } from './table/options.js';
export type {
  Bytes,
  Codec,
  EncodingOption,
  FetchOptions,
  LoadContext,
  LoadOptions,
  Namespace,
  NamespaceOptions,
  Signal,
  TimedNamespace,
} from './namespace/types.js';
export type { SnapshotSource, SnapshotStream } from './snapshot/source-types.js';
export { type OpenOptions, type Pool, SharedCache } from './shared-cache.js';
