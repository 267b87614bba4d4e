/** Runs a stress test as rounds of work and kills. Each round has its own object sizes, and is followed by an audit. */
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { Piscina } from 'piscina';
import type { Pool, PoolStats } from '../../index.js';
import { type Draw, seeded } from '../random.js';
import { startReleasingCompactor } from '../start-compactor.js';
import { audit, auditEmptied } from './audit.js';
import { type ChurnTask, Signal } from './churn.js';
import { createScratchDirectory, runInProcess } from './processes.js';
import { createState, type SharedState } from './state.js';

export interface Totals {
  rounds: number;
  steps: number;
  kills: number;
  compactorKills: number;
  objectsMoved: number;
  bytesReleased: number;
}

export interface StressOptions {
  readonly threads: number;
  readonly processes: number;
  readonly seed: number;
  readonly kill: boolean;
  /** How long the next round is to last, or 0 to stop. */
  readonly nextRoundMs: (totals: Totals) => number;
  readonly onRound: (totals: Totals, stats: PoolStats) => void;
}

interface StressTest extends SharedState {
  readonly workers: Piscina<ChurnTask, void>;
  readonly options: StressOptions;
  readonly draw: Draw;
  readonly totals: Totals;
}

export async function runStress(options: StressOptions): Promise<Totals> {
  const { threads, processes } = options;
  const filename = new URL('../../../workers/stress.js', import.meta.url).href;
  const test: StressTest = {
    ...createState(threads + processes, options.seed, processes > 0 ? createScratchDirectory() : undefined),
    workers: new Piscina({ filename, minThreads: threads, maxThreads: Math.max(1, threads) }),
    options,
    draw: seeded(options.seed),
    totals: { rounds: 0, steps: 0, kills: 0, compactorKills: 0, objectsMoved: 0, bytesReleased: 0 },
  };
  try {
    for (let ms = options.nextRoundMs(test.totals); ms > 0; ms = options.nextRoundMs(test.totals)) {
      const killsBefore = test.totals.kills;
      await runRound(test, ms);
      test.totals.rounds++;
      options.onRound(test.totals, await audit(test, test.totals.kills - killsBefore));
    }
    await auditEmptied(test);
    return test.totals;
  } finally {
    await test.workers.destroy();
    test.channel.destroy();
    test.cache.destroy();
    test.pool.destroy();
  }
}

async function runRound(test: StressTest, ms: number): Promise<void> {
  const { draw, options } = test;
  const signals = test.signals.fill(0);
  const max = [100, 700, 2000, 4096][draw(4)];
  const scope = test.pool.openScope();
  const common = {
    scope: scope.id,
    address: test.address,
    sizes: [1 + draw(max), max] as const,
    density: 10 + draw(90),
  };
  const stop = (): void => void Atomics.store(signals, Signal.Stop, 1);
  const timer = setTimeout(stop, ms);
  const workerRuns = Array.from({ length: options.threads + options.processes }, (_, workerIndex) =>
    runWorker(test, { ...common, workerIndex, seed: draw(2 ** 32) }),
  );
  const all = [...workerRuns, runCompactors(test, signals)].map((work: Promise<void>) => work.finally(stop));
  await Promise.allSettled(all);
  clearTimeout(timer);
  scope.close();
  await Promise.all(all);
  for (const steps of signals.subarray(Signal.Steps)) test.totals.steps += steps;
}

function isOver(signals: Int32Array): boolean {
  return Atomics.load(signals, Signal.Stop) !== 0;
}

/** Keeps one thread or process busy. Piscina kills the thread of a task that is aborted, and starts another. */
async function runWorker({ workers, options, totals, signals }: StressTest, task: ChurnTask): Promise<void> {
  const draw = seeded(task.seed);
  const steps = (): number => Atomics.load(signals, Signal.Steps + task.workerIndex);
  while (!isOver(signals)) {
    const abort = new AbortController();
    const stepsBefore = steps();
    let isRunning = true;
    const next = { ...task, seed: draw(2 ** 32) };
    const isThread = task.workerIndex < options.threads;
    const started = isThread ? workers.run(next, { signal: abort.signal }) : runInProcess(next, abort.signal);
    const running = started.finally(() => (isRunning = false));
    const killer = async (): Promise<void> => {
      // The worker that was killed last may still count a few steps, so only many steps show that the new one is
      // running.
      while (isRunning && steps() - stepsBefore < 100) await sleep(1);
      await sleep(draw(12));
      if (isRunning && !isOver(signals)) abort.abort();
    };
    if (options.kill) void killer();
    await running.catch((error: unknown): void => {
      if (!abort.signal.aborted || (error as Error).name !== 'AbortError') throw error;
      totals.kills++;
    });
  }
}

/** Keeps a compactor on the pool, and one on the cache. With `kill`, each dies as it is asked for a pass. */
async function runCompactors(test: StressTest, signals: Int32Array): Promise<void> {
  const { options, totals, draw } = test;
  const keepCompacting = async (pool: Pool): Promise<void> => {
    while (!isOver(signals)) {
      let worker: Worker | undefined;
      const compactor = await startReleasingCompactor(pool, () => {
        worker = new Worker(new URL('../../../workers/compactor.js', import.meta.url));
        return { threshold: 0, worker };
      });
      const end = options.kill ? performance.now() + draw(2000) : Infinity;
      while (!isOver(signals) && performance.now() < end) await (draw(20) === 0 ? compactor.compactNow() : sleep(10));
      const { objectsMoved, bytesReleased } = await compactor.stats();
      totals.bytesReleased += bytesReleased;
      totals.objectsMoved += objectsMoved;
      if (!isOver(signals)) {
        const pass = compactor.compactNow().catch((): void => {});
        await sleep(draw(2));
        await worker?.terminate();
        await pass;
        totals.compactorKills++;
      }
      await compactor.stop();
    }
  };
  await Promise.all([keepCompacting(test.pool), keepCompacting(test.cache.pool)]);
}
