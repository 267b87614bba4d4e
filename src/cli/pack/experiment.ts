/** Runs the experiment of `pack` once, at one chain size: store, verify, free, compact, and verify again. */
import type { Piscina } from 'piscina';
import { Pool, type PoolStats } from '../../index.js';
import { addTally, emptyTally, type MmStat, mmStatOf } from '../../zram/mm-stat.js';
import { startReleasingCompactor } from '../start-compactor.js';
import { showProgress } from '../text.js';
import { createTable } from './disk.js';
import { type Extent, type Input, type OnSkip, PAGE_SIZE } from './files.js';
import type { Result, Task } from './tasks.js';

export interface Snapshot {
  readonly stats: PoolStats;
  /** Evenly spaced values of `pool.pageMap()`. */
  readonly map: Uint8Array;
}

export interface Run {
  readonly chainSize: number;
  readonly files: number;
  readonly verifiedBytes: number;
  /** The bytes of the pages that were not freed. */
  readonly verifiedAgainBytes: number;
  readonly mmStat: MmStat;
  readonly stored: PoolStats;
  readonly before: Snapshot;
  readonly after: Snapshot;
  readonly objectsMoved: number;
  /** The resident memory of the whole process, before and after compaction. */
  readonly resident: { readonly before: number; readonly after: number; readonly isReleased: boolean };
}

export interface Experiment {
  readonly workers: Piscina<Task, Result>;
  readonly input: Input;
  readonly freeShare: number;
  readonly onSkip: OnSkip;
}

const MAP_CELLS = 4096;
/** The largest options that a pool accepts. */
const [MAX_CAPACITY, MAX_OBJECTS] = [2 ** 34, 2 ** 29];
/**
 * This much of the share is freed before the compactor starts, so that the report can show the holes. The rest is freed
 * while the compactor runs.
 */
const FREED_FIRST = 0.9;

function createPool(pages: number, chainSize: number, threads: number): Pool {
  // A stored page takes at most one page. The rest is for a part-filled zspage in each class, and the threads' caches.
  const wanted = Math.ceil(pages * 1.05) + 255 * chainSize + threads * 256;
  return Pool.create({
    name: 'pack',
    capacity: Math.min(MAX_CAPACITY, wanted * PAGE_SIZE),
    maxObjects: Math.min(MAX_OBJECTS, wanted * 4),
    maxThreads: threads + 2,
    chainSize,
  });
}

function sample(map: Uint8Array): Uint8Array {
  const stride = Math.max(1, map.length / MAP_CELLS);
  return Uint8Array.from({ length: Math.min(map.length, MAP_CELLS) }, (_, cell) => map[Math.floor(cell * stride)]);
}

export async function runExperiment(
  { workers, input, freeShare, onSkip }: Experiment,
  chainSize: number,
): Promise<Run> {
  const pool = createPool(input.pages, chainSize, workers.maxThreads);
  const disk = { pool: pool.buffer, table: createTable(input.pages) };

  const runStep = async (label: string, step: Task['step'], share: number = 0): Promise<Result> => {
    const total: Result = { tally: emptyTally(), verifiedBytes: 0, skipped: [] };
    let done = 0;
    const runBatch = async (batch: readonly Extent[]): Promise<void> => {
      const result = await workers.run({ step, disk, batch, share });
      addTally(total.tally, result.tally);
      total.verifiedBytes += result.verifiedBytes;
      total.skipped.push(...result.skipped);
      showProgress(`Chain size ${chainSize}: ${label}, ${Math.floor((100 * ++done) / input.batches.length)}%`);
    };
    await Promise.all(input.batches.map(runBatch));
    showProgress('');
    return total;
  };

  const { tally, skipped } = await runStep('storing', 'store');
  for (const [path, reason] of skipped) onSkip(path, reason);
  const stored = pool.stats();
  const { verifiedBytes } = await runStep('verifying', 'verify');
  const snapshot = (): Snapshot => ({
    stats: pool.stats(),
    map: sample(pool.pageMap().subarray(0, stored.pagesUsedMax)),
  });

  await runStep('freeing', 'free', freeShare * FREED_FIRST);
  const before = snapshot();
  const compactor = await startReleasingCompactor(pool);
  const residentBefore = process.memoryUsage.rss();
  try {
    await runStep('freeing beside the compactor', 'free', freeShare);
    await compactor.compactNow();
    const resident = { before: residentBefore, after: process.memoryUsage.rss(), isReleased: compactor.releasesMemory };
    const again = await runStep('verifying the rest', 'verify');
    pool.check();
    return {
      chainSize,
      files: input.files - new Set(skipped.map(([path]) => path)).size,
      verifiedBytes,
      verifiedAgainBytes: again.verifiedBytes,
      mmStat: mmStatOf(tally, tally.hugePages, stored),
      stored,
      resident,
      before,
      after: snapshot(),
      objectsMoved: (await compactor.stats()).objectsMoved,
    };
  } finally {
    await compactor.stop();
    pool.destroy();
  }
}
