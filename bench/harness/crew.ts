/** A contender that runs on worker threads of its own, so that no contender's code shapes another's. */
import { once } from 'node:events';
import { type MessagePort, Worker } from 'node:worker_threads';
import type { Contender } from './race.js';

/** A few milliseconds of work at most. Returns how many operations that was. */
export type Chunk = () => number | Promise<number>;

/** Sets one thread up. It is an export of a module in `jobs/`. */
export type Job<Data> = (data: Data, lane: number, port: MessagePort) => Chunk | Promise<Chunk>;

export interface Assignment {
  readonly module: string;
  readonly job: string;
  readonly data: unknown;
  readonly lane: number;
  readonly port: MessagePort | undefined;
  readonly isAlone: boolean;
}

/** A thread runs at least so many chunks, and at least until then. */
export interface Order {
  readonly chunks: number;
  readonly deadline: number;
}

export interface Shift {
  readonly start: number;
  readonly end: number;
  readonly operations: number;
}

export interface CrewOptions<Data> {
  readonly module: string;
  readonly job: Job<Data>;
  readonly data: Data;
  readonly threads: number;
  /** One for each thread. */
  readonly ports?: readonly MessagePort[];
  /** Whether the threads' chunks wait for each other's. Each thread then runs the same number, fixed by the last trial. */
  readonly inStep?: boolean;
  /** For a single thread that works beside another contender, and so must not be pinned to the same core. */
  readonly roams?: boolean;
}

/** One clock for all threads, which Bun's `hrtime` is not. */
export function now(): number {
  return performance.timeOrigin + performance.now();
}

export async function crew<Data>(
  name: string,
  { module, job, data, threads, ports, inStep, roams }: CrewOptions<Data>,
): Promise<Contender> {
  const workers: Worker[] = [];
  for (let lane = 0; lane < threads; lane++) {
    const port = ports?.[lane];
    const workerData: Assignment = { module, job: job.name, data, lane, port, isAlone: threads === 1 && !roams };
    workers.push(new Worker(new URL('./worker.js', import.meta.url), { workerData, transferList: port && [port] }));
    await once(workers[lane], 'message');
  }
  let chunks = 1;
  return {
    name,
    async trial(ms: number): Promise<number> {
      const replies = workers.map(async (worker): Promise<Shift> => (await once(worker, 'message'))[0]);
      const order: Order = inStep ? { chunks, deadline: 0 } : { chunks: 1, deadline: now() + ms };
      for (const worker of workers) worker.postMessage(order);
      const shifts = await Promise.all(replies);
      const elapsed = Math.max(...shifts.map(({ end }) => end)) - Math.min(...shifts.map(({ start }) => start));
      chunks = Math.ceil((chunks * ms) / elapsed);
      return (1000 * shifts.reduce((sum, { operations }) => sum + operations, 0)) / elapsed;
    },
    close: () => Promise.all(workers.map((worker) => worker.terminate())),
  };
}
