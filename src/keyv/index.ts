/** The entry `zsmalloc/keyv`. */
export type { SharedCache } from '../cache/index.js';
export { KeyvSharedCache } from './store.js';
