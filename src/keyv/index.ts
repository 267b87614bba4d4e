/** The entry `zsmalloc/keyv`. */
export { KeyvSharedCache } from './store.js';
