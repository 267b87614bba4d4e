/** A small JSON job, as the task of piscina and tinypool, and as the handler of a worker that reads a channel. */
import { isMainThread, workerData } from 'node:worker_threads';
import { Channel } from 'zsmalloc/channel';

export interface Job {
  id: number;
  user: string;
  amounts: number[];
}

export interface Result {
  id: number;
  total: number;
}

export default function total({ id, amounts }: Job): Result {
  return { id, total: amounts.reduce((sum, amount) => sum + amount, 0) };
}

if (!isMainThread && workerData?.jobs instanceof SharedArrayBuffer) {
  const jobs = Channel.attach<Job>(workerData.jobs, { encoding: 'json' });
  const results = Channel.attach<Result>(workerData.results, { encoding: 'json' });
  const limit = { maxAttempts: 3, onGiveUp: console.error };
  if (workerData.isSync) jobs.consumeSync((job) => results.sendSync(total(job)), limit);
  else void jobs.consume((job) => results.send(total(job)), { ...limit, concurrency: 8 });
}
