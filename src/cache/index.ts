export type { MmStat } from '../zram/mm-stat.js';
export type { SharedCacheStats } from './calls/stats-types.js';
export type { SharedCacheOptions } from './table/options.js';
export type { Namespace, NamespaceOptions } from './api/namespace-types.js';
export { SharedCache } from './api/shared-cache.js';
