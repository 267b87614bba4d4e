/** Runs small JSON jobs on two workers: through a channel with a second one for results, through piscina and tinypool. */
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { Piscina } from 'piscina';
import { Tinypool } from 'tinypool';
import { Channel } from 'zsmalloc/channel';
import { now } from '../harness/crew.js';
import { type Contender, inUnits, race } from '../harness/race.js';
import type { Plan, Report } from '../harness/results.js';
import total, { type Job, type Result } from '../jobs/job-queue.js';

const WORKERS = 2;
const TASK = new URL('../jobs/job-queue.js', import.meta.url);

/** Every contender gives its caller a promise of each job's own result. */
interface Runner {
  run(job: Job): Promise<Result>;
  destroy(): Promise<unknown>;
}

function channels(isSync: boolean): Runner {
  const jobs = Channel.create<Job>({ capacity: 2 ** 24, encoding: 'json' });
  const results = Channel.create<Result>({ capacity: 2 ** 24, encoding: 'json' });
  const workerData = { jobs: jobs.buffer, results: results.buffer, isSync };
  const exits = Array.from({ length: WORKERS }, () => once(new Worker(TASK, { workerData }), 'exit'));
  const callers = new Map<number, (result: Result) => void>();
  const collecting = results.consume((result) => {
    callers.get(result.id)?.(result);
    callers.delete(result.id);
  });
  return {
    run: (job) =>
      new Promise((resolve, reject) => {
        callers.set(job.id, resolve);
        jobs.send(job).catch(reject);
      }),
    destroy: () => Promise.all([jobs.end(), results.end(), collecting, ...exits]),
  };
}

function contender(name: string, callers: number, runner: Runner): Contender {
  let id = 0;
  return {
    name,
    async trial(ms: number): Promise<number> {
      const [start, first] = [now(), id];
      const call = async (): Promise<void> => {
        while (now() < start + ms) {
          const job = { id: id++, user: `user-${id % 1000}`, amounts: [id % 97, 250, 1999, 12, 7] };
          if ((await runner.run(job)).total !== total(job).total) throw new Error(`${name} gave a wrong result`);
        }
      };
      await Promise.all(Array.from({ length: callers }, call));
      return (1000 * (id - first)) / (now() - start);
    },
    close: () => runner.destroy(),
  };
}

export async function jobQueue(report: Report, plan: Plan): Promise<void> {
  const options = { filename: TASK.href, minThreads: WORKERS, maxThreads: WORKERS };
  const runners: Record<string, () => Runner> = {
    'zsmalloc, consumeSync': () => channels(true),
    'zsmalloc, consume of 8': () => channels(false),
    piscina: () => new Piscina<Job, Result>(options),
    'piscina, 8 tasks a worker': () => new Piscina<Job, Result>({ ...options, concurrentTasksPerWorker: 8 }),
    tinypool: () => new Tinypool(options),
    'tinypool, 8 tasks a worker': () => new Tinypool({ ...options, concurrentTasksPerWorker: 8 }),
  };
  const names = Object.keys(runners);
  for (const callers of [256, 1]) {
    const contenders = names.map((name) => contender(name, callers, runners[name]()));
    // Three threads share the cores with the compiler, so each contender takes several trials to warm up.
    for (const each of contenders) await each.trial(8 * plan.trialMs);
    const rows = await race(plan, contenders);
    const rate = report.table(`small JSON jobs, ${callers} outstanding`, 'jobs a second', inUnits(rows));
    if (callers === 1) continue;
    const rates = (prefix: string): number[] => names.filter((name) => name.startsWith(prefix)).map(rate);
    const ours = Math.min(...rates('zsmalloc'));
    const [piscina, tinypool] = ['piscina', 'tinypool'].map((peer) => Math.max(...rates(peer)));
    report.target('small JSON jobs: × piscina', ours / piscina, 'at least', 3);
    report.target(
      'small JSON jobs: × the faster of piscina and tinypool',
      ours / Math.max(piscina, tinypool),
      'at least',
      2,
    );
  }
}
