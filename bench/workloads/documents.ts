import { seeded } from '#internal/cli/random.js';
import { type Handle, Pool } from 'zsmalloc';
import { crew } from '../harness/crew.js';
import { inNanoseconds, race } from '../harness/race.js';
import type { Plan, Report } from '../harness/results.js';
import { allocateMany } from '../jobs/documents.js';

const create = (): Pool => Pool.create({ capacity: 2 ** 28, maxObjectSize: 2 ** 24 });

export function large(report: Report, plan: Plan): void {
  const rows = [50, 75, 90].map((percent) => ({
    name: `zsmalloc, ${percent}% full`,
    samples: [inPlace(percent, plan)],
  }));
  const of = report.table('churn of 50 KB to 2 MB in 256 MiB', '% that map with no copy', rows);
  report.target('half full: % of large objects that map with no copy', of(rows[0].name), 'at least', 99);
}

function inPlace(percent: number, plan: Plan): number {
  const pool = create();
  const draw = seeded(1);
  const live: Handle[] = [];
  const count = plan.quick ? 500 : 20_000;
  let [bytes, shared] = [0, 0];
  for (let i = 0; i < count; i++) {
    const size = 50_000 + draw(1_950_000);
    for (bytes += size; bytes > (pool.capacity * percent) / 100;) {
      const [handle] = live.splice(draw(live.length), 1);
      bytes -= pool.sizeOf(handle);
      pool.free(handle);
    }
    live.push(pool.malloc(size));
    if (pool.withMapped(live[live.length - 1], 'ro', (view) => view.buffer === pool.buffer)) shared++;
  }
  return (100 * shared) / count;
}

export async function scopes(report: Report, plan: Plan): Promise<void> {
  const ways = ['zsmalloc, in a scope', 'zsmalloc, malloc and free'] as const;
  const crews = ways.map((data) => crew(data, { module: 'documents', job: allocateMany, data, threads: 1 }));
  const rows = inNanoseconds(await race(plan, await Promise.all(crews)));
  const [scoped, plain] = ways.map(report.table('1,000 objects, allocated and then freed', 'ns for each', rows));
  report.target('a scoped allocation and its share of close: × a plain pair', scoped / plain, 'at most', 4);
}
