/** The compiler's output, module by module. It is a copy apart from the shipped bundles, with its own classes. */
export * from '../../dist/src/index.js';
export * from '../../dist/src/cache/index.js';
export * from '../../dist/src/channel/index.js';
export * from '../../dist/src/compactor/index.js';
export { heapOf } from '../../dist/src/pool/pool.js';
export { locked } from '../../dist/src/sync/lock.js';
