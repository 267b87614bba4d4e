/**
 * The extension interface: all that a structure built on the pool, such as the channel or the cache, may use of it.
 * `docs/architecture.md` shows how to write such a structure, and `layout/words.ts` defines the terms.
 */
export {
  MAX_CAPACITY,
  MAX_OBJECTS,
  POOL_OPTIONS,
  type PoolOptions,
  type Settings,
  toSettings,
} from '../layout/options.js';
export type { Pool } from '../pool/pool.js';
export type { OpenOptions } from '../named/types.js';
export { Region, type Kind, type RegionPlan } from './region.js';
export { EventCount, WAIT } from './event-count.js';
export { type Attempt, WaitQueue } from './wait-queue.js';
export type { Locks } from './locks.js';
export { Generation, type Loan, type ObjectNumber, type Objects, type Location } from './objects.js';
export type { Peers } from './peers.js';
export { NO_RESERVATION, type Space, type Reservation } from './space.js';
export { type Extension, ThreadContext } from './thread-context.js';
