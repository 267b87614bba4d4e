export type { MmStat } from '../zram/mm-stat.js';
export type { SharedCacheStats } from './stats-types.js';
export type { SharedCacheOptions } from './options.js';
export { SharedCache } from './shared-cache.js';
