/** Lists what `zsmalloc/redis` exports. */
export type { Bytes } from '../arguments.js';
export type { SharedCache } from '../cache/index.js';
export type { Codec, EncodingOption } from '../encodings/types.js';
export { nearCache } from './near-cache.js';
export type { NearCache, NearCacheOptions, NearCacheSetOptions, RedisClient } from './types.js';
