/** The entry `zsmalloc`: the allocator alone. */
export { ZsmallocError, type ZsmallocErrorCode } from './errors.js';
export { formatClasses } from './pool/format-classes.js';
export type { Handle } from './layout/handle.js';
export type { PoolOptions } from './layout/options.js';
export type { OpenOptions } from './named/types.js';
export { type MapMode, Pool } from './pool/pool.js';
export type { JoinedScope, Scope } from './pool/scope.js';
export type { ClassStats, PoolStats } from './maintenance/stats-types.js';
