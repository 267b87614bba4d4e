export { ZsmallocError, type ZsmallocErrorCode } from './errors.js';
export { formatClasses } from './format-classes.js';
export type { Handle } from './handle.js';
export type { PoolOptions } from './options.js';
export { type MapMode, Pool } from './pool.js';
export type { ClassStats, PoolStats } from './stats-types.js';
