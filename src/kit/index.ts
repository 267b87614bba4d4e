/** All that a structure on the pool may use of it. `docs/architecture.md` shows how to write one. */
export {
  MAX_CAPACITY,
  MAX_OBJECTS,
  POOL_OPTIONS,
  type PoolOptions,
  type Settings,
  toSettings,
} from '../layout/options.js';
export type { Pool } from '../pool/pool.js';
export { Annex, type Kind } from './annex.js';
export { Bell, WAIT } from './bell.js';
export { type Attempt, Line } from './line.js';
export type { Locks } from './locks.js';
export { Generation, type Loan, type ObjectNumber, type Objects, type Place } from './objects.js';
export type { Peers } from './peers.js';
export { NO_STOCK, type Room, type Stock } from './room.js';
export { type Kit, Tenancy } from './tenancy.js';
