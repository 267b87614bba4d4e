/** The entry `zsmalloc/values`: values that are copied into a pool once, and read in any thread with no further copy. */
export type { Bytes } from '../arguments.js';
export { structured } from './structured.js';
