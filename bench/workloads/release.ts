/** Memory that goes back to the system, and what the watching costs. */
import { setTimeout as sleep } from 'node:timers/promises';
import { seeded } from '#internal/cli/random.js';
import { Pool } from 'zsmalloc';
import { startCompactor } from 'zsmalloc/compactor';
import { crew } from '../harness/crew.js';
import { findNatives } from '../harness/native.js';
import { race } from '../harness/race.js';
import type { Plan, Report } from '../harness/results.js';
import { larson } from '../jobs/allocation.js';
import { populate, thin } from '../jobs/population.js';
import { createArena } from './allocation.js';

const OURS = 'zsmalloc, releaseMemory, 5 s later';

export async function release(report: Report, plan: Plan): Promise<void> {
  const count = plan.quick ? 10_000 : 500_000;
  // Before the compactor starts, so that its own memory counts too.
  const before = process.memoryUsage.rss();
  const pool = Pool.create({ capacity: 2 ** 30 });
  const compactor = await startCompactor(pool, { releaseMemory: true });
  const draw = seeded(1);
  thin(
    pool,
    populate(pool, count, () => 200 + draw(2401)),
    0.75,
    draw,
  );
  const growth = (): number[] => [(process.memoryUsage.rss() - before) / pool.stats().bytesStored];
  const rows = [{ name: 'zsmalloc, at once', samples: growth() }];
  await sleep(plan.quick ? 100 : 5000);
  rows.push({ name: OURS, samples: growth() });
  await compactor.stop();
  rows.push(
    ...findNatives(report).map(({ name, run }) => ({ name: `${name}, trimmed`, samples: [run('release', 1, count)] })),
  );
  const of = report.table('after 75% are freed', 'resident bytes for each live one', rows);
  report.target('releaseMemory: resident growth × the live bytes', of(OURS), 'at most', 1.25);
}

export async function releaseChurn(report: Report, plan: Plan): Promise<void> {
  const arenas = [createArena('zsmalloc'), createArena('zsmalloc')];
  const names = ['zsmalloc, releaseMemory', 'zsmalloc, no compactor'];
  const compactor = await startCompactor(Pool.attach(arenas[0].buffer), { releaseMemory: true });
  const crews = arenas.map((data, i) => crew(names[i], { module: 'allocation', job: larson, data, threads: 1 }));
  const [on, off] = names.map(
    report.table('a steady churn', 'million pairs a second', await race(plan, await Promise.all(crews))),
  );
  report.target('a steady churn with releaseMemory: × the speed without', on / off, 'at least', 0.95);
  report.target(
    'a steady churn with releaseMemory: bytes released',
    (await compactor.stats()).bytesReleased,
    'at most',
    0,
  );
  await compactor.stop();
}
