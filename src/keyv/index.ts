/** Lists what `zsmalloc/keyv` exports. */
export type { SharedCache } from '../cache/index.js';
export { KeyvSharedCache } from './store.js';
