export { KeyvSharedCache } from './store.js';
