import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { expose } from 'comlink';
import { type Handle, Pool } from 'zsmalloc';
import { nodeEndpoint } from './endpoint.js';

const pool = Pool.attach(workerData as SharedArrayBuffer);

const service = {
  reverse(handle: Handle): void {
    pool.withMapped(handle, 'rw', (view) => void view.reverse());
  },
};

export type Service = typeof service;

expose(service, nodeEndpoint(parentPort as MessagePort));
