// A nearest-neighbour search on several comlink workers, which all read one copy of the vectors.
import { Worker } from 'node:worker_threads';
import { wrap } from 'comlink';
import { Pool } from 'zsmalloc';
import { share } from 'zsmalloc/values';
import { nodeEndpoint } from './endpoint.js';
import type { Service } from './worker.js';

const [count, dimensions] = [20_000, 128];
// Random numbers stand for embeddings.
const vectors = new Float32Array(count * dimensions).map(Math.random);

const pool = Pool.create({ capacity: 64 * 2 ** 20, maxObjectSize: 64 * 2 ** 20 });
using index = share(pool, { dimensions, vectors });

const workers = Array.from({ length: 3 }, () => new Worker(new URL('./worker.js', import.meta.url)));
const services = workers.map((worker) => wrap<Service>(nodeEndpoint(worker)));
await Promise.all(services.map((service) => service.load(index)));

// Each query is one of the vectors with noise added, so the search should find that one.
const queries = [7, 1234, 5000, 12_345, 19_999].map((row) =>
  vectors.slice(row * dimensions, (row + 1) * dimensions).map((x) => x + (Math.random() - 0.5) / 4),
);
const found = await Promise.all(queries.map((query, i) => services[i % services.length].nearest(query)));

const mebibytes = Math.round((pool.totalPages * pool.pageSize) / 2 ** 20);
console.log(`${workers.length} workers share ${mebibytes} MiB of vectors, and found ${found.join(', ')}.`);
await Promise.all(workers.map((worker) => worker.terminate()));
