/**
 * Exports the unbundled modules, for tests that use internals. Their classes are distinct from the shipped bundles'.
 */
export * from '../../dist/src/index.js';
export * from '../../dist/src/cache/index.js';
export * from '../../dist/src/channel/index.js';
export * from '../../dist/src/compactor/index.js';
export { heapOf } from '../../dist/src/pool/pool.js';
export { locked } from '../../dist/src/sync/lock.js';
