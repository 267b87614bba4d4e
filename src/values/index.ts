/** The entry `zsmalloc/values`: values that are copied into a pool once, and read in any thread with no further copy. */
export type { Bytes, Signal } from '../arguments.js';
export type { Handle } from '../layout/handle.js';
export type { Pool } from '../pool/pool.js';
export type { JoinedScope } from '../pool/scope.js';
export { borrow, copyOf, type Loan } from './borrow.js';
export { release, share, shareAsync, type ShareOptions } from './share.js';
export type { Shared } from './shared.js';
export { structured } from './structured.js';
