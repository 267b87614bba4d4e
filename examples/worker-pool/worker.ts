import { writeSync } from 'node:fs';
import { workerData } from 'node:worker_threads';
import { Channel } from 'zsmalloc/channel';
import type { Job } from './main.js';

const results = Channel.attach<number>(workerData.results, { encoding: 'json' });
await Channel.attach<Job>(workerData.jobs, { encoding: 'json' }).consume(
  (job) => (job.isPoison ? process.exit(1) : results.send(job.id)),
  // The job leaves once onGiveUp returns, so the log is written synchronously.
  { concurrency: 8, maxAttempts: 3, onGiveUp: (job) => writeSync(1, `Dead letter: ${JSON.stringify(job)}\n`) },
);
