import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { type Assignment, type Job, now, type Order, type Shift } from './crew.js';
import { pinThisThread } from './pinning.js';

const { module, job, data, lane, port, isAlone } = workerData as Assignment;
if (isAlone) pinThisThread();
const jobs: Record<string, Job<unknown>> = await import(`../jobs/${module}.js`);
const chunk = await jobs[job](data, lane, port as MessagePort);

parentPort?.on('message', async ({ chunks, deadline }: Order): Promise<void> => {
  const start = now();
  let operations = 0;
  for (let count = 0; count < chunks || now() < deadline; count++) {
    const done = chunk();
    operations += typeof done === 'number' ? done : await done;
  }
  parentPort?.postMessage({ start, end: now(), operations } satisfies Shift);
});
parentPort?.postMessage('ready');
