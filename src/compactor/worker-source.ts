/**
 * Holds `workers/compactor.ts` and all that it imports as one script. The build writes it in here, because
 * a bundler for Node takes this module along, but would leave a worker's file behind.
 */
export const WORKER_SOURCE: string = 'throw new Error("zsmalloc was compiled without its build script")';
