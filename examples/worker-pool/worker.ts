import { workerData } from 'node:worker_threads';
import { Channel } from 'zsmalloc/channel';

const results = Channel.attach(workerData.results);

// A job leaves the channel only when this function has returned. The loop ends once all jobs are done.
Channel.attach(workerData.jobs).consumeSync((job, attempt) => {
  if (attempt > 3) return console.error(`Giving up on job ${job}.`);
  for (const end = performance.now() + 2; performance.now() < end;);
  results.sendSync(`${job} ${Number(job) ** 2}`);
});
