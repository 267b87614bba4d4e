/** What a loan costs at each size, and what a waiting `shareAsync` costs the threads that allocate. */
import { Pool } from 'zsmalloc';
import { borrow, share, shareAsync } from 'zsmalloc/values';
import { crew } from '../harness/crew.js';
import { type Contender, inNanoseconds, race } from '../harness/race.js';
import type { Plan, Report } from '../harness/results.js';
import { replaceObjects } from '../jobs/replace-objects.js';

const MiB = 2 ** 20;

function borrower(name: string, bytes: number): Contender {
  const pool = Pool.create({ capacity: bytes + MiB, maxObjectSize: bytes + MiB });
  const shared = share(pool, { layers: Array.from({ length: 4 }, () => new Float32Array(bytes / 16)) });
  return {
    name,
    async trial(ms: number): Promise<number> {
      const start = performance.now();
      let count = 0;
      while (performance.now() < start + ms)
        for (let i = 0; i < 100; i++) count += borrow(shared, ({ layers }) => 1 + layers[3][0]);
      return (1000 * count) / (performance.now() - start);
    },
  };
}

export async function loanSizes(report: Report, plan: Plan): Promise<void> {
  const contenders = [borrower('zsmalloc, 1 MiB', MiB), borrower('zsmalloc, 1 GiB', (plan.quick ? 16 : 1024) * MiB)];
  const time = report.table('a loan of four arrays', 'ns', inNanoseconds(await race(plan, contenders)));
  const [small, large] = contenders.map(({ name }) => time(name));
  report.target('a loan of 1 GiB: × the time of one of 1 MiB', large / small, 'at most', 1.1);
}

export async function besideAWait(report: Report, plan: Plan): Promise<void> {
  const pool = Pool.create({ capacity: 128 * MiB, maxObjectSize: 128 * MiB });
  for (let i = 0; i < 500_000; i++) pool.malloc(200);
  const alone = await crew('zsmalloc, with no wait', {
    module: 'replace-objects',
    job: replaceObjects,
    data: pool.buffer,
    threads: 1,
  });
  // The worst case: the value lacks so few pages that other threads' caches might have them, so the call searches.
  const bytes = new Uint8Array(pool.capacity - (pool.totalPages - 64) * pool.pageSize);
  const beside: Contender = {
    name: 'zsmalloc, beside a waiting shareAsync',
    async trial(ms: number): Promise<number> {
      const stop = new AbortController();
      const waiting = shareAsync(pool, bytes, { signal: stop.signal }).then(
        () => 'stored',
        () => 'aborted',
      );
      const rate = await alone.trial(ms);
      stop.abort();
      if ((await waiting) === 'stored') throw new Error('the value was meant to wait');
      return rate;
    },
  };
  const time = report.table(
    'malloc and free in another thread',
    'ns',
    inNanoseconds(await race(plan, [alone, beside])),
  );
  report.target(
    'malloc and free beside a waiting shareAsync: × their time alone',
    time(beside.name) / time(alone.name),
    'at most',
    1.05,
  );
}
