/** A stress test: rounds of work and kills, each with other object sizes, and an audit after each. */
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { Piscina } from 'piscina';
import { SharedCache } from '../../cache/index.js';
import { Channel } from '../../channel/index.js';
import { Pool, type PoolStats } from '../../index.js';
import { type Draw, seeded } from '../random.js';
import { startReleasing } from '../releasing.js';
import { audit, auditEmptied, type Subjects } from './audit.js';
import { type Shift, Signal } from './churn.js';
import { LONGEST } from './patterns.js';
import { createLedger } from './relay.js';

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
  readonly seed: number;
  readonly kill: boolean;
  /** How long the next round is to last, or 0 to stop. */
  readonly nextRoundMs: (totals: Totals) => number;
  readonly onRound: (totals: Totals, stats: PoolStats) => void;
}

interface Rig extends Subjects {
  readonly workers: Piscina<Shift, void>;
  readonly options: StressOptions;
  readonly draw: Draw;
  readonly totals: Totals;
}

const SHELF_PLACES = 8000;

export async function runStress(options: StressOptions): Promise<Totals> {
  const { threads } = options;
  // Few thread slots, so that new workers often inherit a dead one's.
  const maxThreads = 2 * threads + 6;
  const rig: Rig = {
    pool: Pool.create({ name: 'stress', capacity: (56 + threads) * 2 ** 20, maxObjectSize: LONGEST, maxThreads }),
    cache: SharedCache.create({
      name: 'stress cache',
      capacity: 2 * 2 ** 20,
      maxEntries: 2500,
      maxThreads,
      dictionary: 'auto',
      policy: options.seed % 2 ? 'frequency' : 'lru',
    }),
    channel: Channel.create({ name: 'stress channel', capacity: 2 ** 19, maxMessages: 200, maxThreads }),
    ledger: createLedger(),
    shelf: new BigInt64Array(new SharedArrayBuffer(8 * SHELF_PLACES)),
    workers: new Piscina({
      filename: new URL('../../../workers/stress.js', import.meta.url).href,
      minThreads: threads,
      maxThreads: threads,
    }),
    options,
    draw: seeded(options.seed),
    totals: { rounds: 0, steps: 0, kills: 0, compactorKills: 0, objectsMoved: 0, bytesReleased: 0 },
  };
  try {
    for (let ms = options.nextRoundMs(rig.totals); ms > 0; ms = options.nextRoundMs(rig.totals)) {
      const killsBefore = rig.totals.kills;
      await runRound(rig, ms);
      rig.totals.rounds++;
      options.onRound(rig.totals, await audit(rig, rig.totals.kills - killsBefore));
    }
    await auditEmptied(rig);
    return rig.totals;
  } finally {
    await rig.workers.destroy();
    rig.channel.destroy();
    rig.cache.destroy();
    rig.pool.destroy();
  }
}

async function runRound(rig: Rig, ms: number): Promise<void> {
  const { draw, options } = rig;
  const signals = new Int32Array(new SharedArrayBuffer(4 * (Signal.Steps + options.threads)));
  const max = [100, 700, 2000, 4096][draw(4)];
  const scope = rig.pool.openScope();
  const shift = {
    scope: scope.id,
    pool: rig.pool.buffer,
    cache: rig.cache.buffer,
    channel: rig.channel.buffer,
    ledger: rig.ledger,
    shelf: rig.shelf,
    signals,
    sizes: [1 + draw(max), max] as const,
    density: 10 + draw(90),
  };
  const stop = (): void => void Atomics.store(signals, Signal.Stop, 1);
  const timer = setTimeout(stop, ms);
  const lanes = Array.from({ length: options.threads }, (_, lane) =>
    runLane(rig, { ...shift, lane, seed: draw(2 ** 32) }),
  );
  const all = [...lanes, runCompactors(rig, signals)].map((work: Promise<void>) => work.finally(stop));
  await Promise.allSettled(all);
  clearTimeout(timer);
  scope.close();
  await Promise.all(all);
  for (const steps of signals.subarray(Signal.Steps)) rig.totals.steps += steps;
}

function isOver(signals: Int32Array): boolean {
  return Atomics.load(signals, Signal.Stop) !== 0;
}

/** Keeps one worker busy. Piscina kills the thread of a task that is aborted, and starts another. */
async function runLane({ workers, options, totals }: Rig, shift: Shift): Promise<void> {
  const draw = seeded(shift.seed);
  const steps = (): number => Atomics.load(shift.signals, Signal.Steps + shift.lane);
  while (!isOver(shift.signals)) {
    const abort = new AbortController();
    const stepsBefore = steps();
    let isRunning = true;
    const task = workers
      .run({ ...shift, seed: draw(2 ** 32) }, { signal: abort.signal })
      .finally(() => (isRunning = false));
    const killer = async (): Promise<void> => {
      // The last victim's final steps may still come in, so only a good many show that this one is at work.
      while (isRunning && steps() - stepsBefore < 100) await sleep(1);
      await sleep(draw(12));
      if (isRunning && !isOver(shift.signals)) abort.abort();
    };
    if (options.kill) void killer();
    await task.catch((error: unknown): void => {
      if (!abort.signal.aborted) throw error;
      totals.kills++;
    });
  }
}

/** Keeps a compactor on the pool, and one on the cache. With `kill`, each dies as it is asked for a pass. */
async function runCompactors(rig: Rig, signals: Int32Array): Promise<void> {
  const { options, totals, draw } = rig;
  const tend = async (pool: Pool): Promise<void> => {
    while (!isOver(signals)) {
      let worker: Worker | undefined;
      const compactor = await startReleasing(pool, () => {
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
  await Promise.all([tend(rig.pool), tend(rig.cache.pool)]);
}
