/** The entry `zsmalloc/compactor`. */
export { type Compactor, type CompactorOptions, startCompactor } from './client.js';
export type { CompactorStats } from './stats-types.js';
