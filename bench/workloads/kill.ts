import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import type { Heap } from '#internal/heap/heap.js';
import { Pool } from '#internal/index.js';
import { attach } from '#internal/pool/attachment.js';
import { Phase } from '#internal/sync/thread-table.js';
import type { Plan, Report, Row } from '../harness/results.js';

/** The time from `terminate()` until this thread, which never yields, has been through the victim's class and recovered. */
async function timeOneKill(pool: Pool, portable: boolean): Promise<number> {
  const worker = new Worker(new URL('../jobs/victim.js', import.meta.url), {
    workerData: { buffer: pool.buffer, portable },
  });
  await once(worker, 'message');
  const start = performance.now();
  const exit = worker.terminate();
  // The count of threads falls by itself if the victim died with the lock, and else by `recover`.
  do pool.free(pool.malloc(32));
  while (pool.totalPages > 0 && pool.recover() === 0 && hasCompany(pool));
  const ms = performance.now() - start;
  await exit;
  return ms;
}

export async function kill(report: Report, plan: Plan): Promise<void> {
  const pool = Pool.create({ capacity: 2 ** 28 });
  for (let i = plan.quick ? 1000 : 1e6; i > 0; i--) pool.calloc(32 + (i % 64));
  const rows: Row[] = [];
  for (const [name, portable] of [
    ["Linux's proof", false],
    ['the portable proof', true],
  ] as const) {
    const samples: number[] = [];
    for (let round = 0; round < plan.rounds * 2; round++) samples.push(await timeOneKill(pool, portable));
    rows.push({ name, samples });
  }
  report.table('from terminate() to recovery, with a million objects', 'ms', rows);
  report.target(
    'from terminate() to recovery: longest, ms',
    Math.max(...rows.flatMap((row) => row.samples)),
    'at most',
    50,
  );
}

/** As `stats().threads > 1`, without its sweep of the objects. */
function hasCompany(pool: Pool): boolean {
  return (attach(pool.buffer).heap as Heap).threads.ownershipOf(2).phase !== Phase.Vacant;
}
