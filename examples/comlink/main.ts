// A comlink service whose calls carry handles. The bytes stay where they are.
import { Worker } from 'node:worker_threads';
import { wrap } from 'comlink';
import { Pool } from 'zsmalloc';
import { nodeEndpoint } from './endpoint.js';
import type { Service } from './worker.js';

const pool = Pool.create({ capacity: 16 * 2 ** 20 });
const worker = new Worker(new URL('./worker.js', import.meta.url), { workerData: pool.buffer });
const service = wrap<Service>(nodeEndpoint(worker));

const handle = pool.put(Buffer.from('stressed'));
await service.reverse(handle);
console.log(Buffer.from(pool.read(handle)).toString());

pool.free(handle);
await worker.terminate();
