/** A contender that runs in processes of its own, as `crew` runs one on threads. They are workers of `node:cluster`. */
import cluster, { type Worker } from 'node:cluster';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { type CrewOptions, now, type Shift } from './crew.js';
import type { Contender } from './race.js';

export interface ProcessCrewOptions<Data> extends Pick<CrewOptions<Data>, 'module' | 'job' | 'data'> {
  readonly processes: number;
  /** Answers a job's own messages, which are arrays, from this process. */
  readonly serve?: ((request: never) => unknown[]) | undefined;
}

/** The next message that is not a job's own. It rejects if the process ends first. */
function replyOf<T>(worker: Worker): Promise<T> {
  return new Promise((resolve, reject): void => {
    const fail = (): void => reject(new Error('a process of the benchmark has failed'));
    const hear = (message: T): void => {
      if (Array.isArray(message)) return;
      worker.off('message', hear).off('exit', fail);
      resolve(message);
    };
    worker.on('message', hear).on('exit', fail);
  });
}

/** `data` goes to the processes as JSON. They end when this one does. */
export async function processCrew<Data>(
  name: string,
  { module, job, data, processes, serve }: ProcessCrewOptions<Data>,
): Promise<Contender> {
  const exec = fileURLToPath(new URL('./process-worker.js', import.meta.url));
  const workers = Array.from({ length: processes }, (_, lane): Worker => {
    cluster.setupPrimary({ exec, args: [JSON.stringify({ module, job: job.name, data, lane })] });
    const worker = cluster.fork();
    if (serve) worker.on('message', (request) => Array.isArray(request) && worker.send(serve(request as never)));
    return worker;
  });
  await Promise.all(workers.map(replyOf));
  return {
    name,
    async trial(ms: number): Promise<number> {
      const replies = workers.map(replyOf<Shift>);
      const deadline = now() + ms;
      for (const worker of workers) worker.send(deadline);
      const shifts = await Promise.all(replies);
      const operations = shifts.reduce((sum, shift) => sum + shift.operations, 0);
      const start = Math.min(...shifts.map((shift) => shift.start));
      return (1000 * operations) / (Math.max(...shifts.map((shift) => shift.end)) - start);
    },
    close: () => Promise.all(workers.map((worker) => (worker.process.kill(), once(worker, 'exit')))),
  };
}
