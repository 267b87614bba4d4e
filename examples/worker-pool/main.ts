// Workers that give up a job which keeps killing them, and lose no other.
import { Worker } from 'node:worker_threads';
import { Channel } from 'zsmalloc/channel';

export type Job = { id: number; isPoison: boolean };
const jobs = Channel.create<Job>({ capacity: 2 ** 20, encoding: 'json' });
const results = Channel.create<number>({ capacity: 2 ** 20, encoding: 'json' });
const workerData = { jobs: jobs.buffer, results: results.buffer };
const start = (): Worker => new Worker(new URL('./worker.js', import.meta.url), { workerData }).on('exit', onExit);
const onExit = (): unknown => (jobs.pending > 0 ? start() : results.close());

for (let i = 0; i < 3; i++) start();
for (let id = 1; id <= 200; id++) void jobs.send({ id, isPoison: id === 50 });
const done = new Set<number>(); // A job whose worker dies may be done twice.
await Promise.all([jobs.end(), results.consume((id) => done.add(id))]);
console.log(`${done.size} jobs are done.`);
