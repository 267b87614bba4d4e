import { seeded } from '#internal/cli/random.js';
import { Pool } from 'zsmalloc';
import { crew } from '../harness/crew.js';
import { inNanoseconds, race } from '../harness/race.js';
import { percentile, type Plan, type Report } from '../harness/results.js';
import { larson } from '../jobs/allocation.js';
import { compactOnce, populate, replaceAtRandom, thin } from '../jobs/population.js';
import { createArena } from './allocation.js';

export async function scale(report: Report, plan: Plan): Promise<void> {
  const counts = plan.quick ? [10_000, 100_000] : [1e6, 1e7];
  const names = counts.map((count) => `${count.toLocaleString('en-US')} objects`);
  const crews = counts.map((data, i) =>
    crew(names[i], { module: 'population', job: replaceAtRandom, data, threads: 1 }),
  );
  const calls = inNanoseconds(await race(plan, await Promise.all(crews)));
  const [few, many] = names.map(report.table('free and malloc at random', 'ns a pair', calls));
  report.target('a call with 10 times the objects: × the time', many / few, 'at most', 3);

  const rows = names.map((name) => ({ name, samples: [] as number[] }));
  const pools = counts.map(() => Pool.create({ capacity: 2 ** 30 }));
  for (let round = 0; round <= Math.ceil(plan.rounds / 3); round++) {
    pools.forEach((pool, i): void => {
      const rest = thin(
        pool,
        populate(pool, counts[i], (n) => 32 + (n % 64)),
        0.5,
        seeded(round),
      );
      const start = performance.now();
      pool.compact();
      if (round > 0) rows[i].samples.push(((performance.now() - start) * 1e6) / counts[i]);
      thin(pool, rest, 1, seeded(0));
      pool.stats();
    });
  }
  const [small, large] = names.map(report.table('compaction after half are freed', 'ns an object', rows));
  report.target('compaction with 10 times the objects: × the time for each', large / small, 'at most', 1);
}

/** One thread runs larson, alone and then while another moves objects of the same classes. */
export async function interference(report: Report, plan: Plan): Promise<void> {
  const pool = Pool.create({ capacity: 2 ** 30 });
  const holds = new Float64Array(new SharedArrayBuffer(2 ** 24));
  const user = await crew('user', {
    module: 'allocation',
    job: larson,
    data: createArena('zsmalloc', pool.buffer),
    threads: 1,
  });
  const mover = await crew('mover', {
    module: 'population',
    job: compactOnce,
    data: { buffer: pool.buffer, holds },
    roams: true,
    threads: 1,
  });
  const [alone, beside] = [[], []] as number[][];
  for (let round = 0; round <= Math.ceil(plan.rounds / 2); round++) {
    const draw = seeded(round);
    const rest = thin(
      pool,
      populate(pool, plan.quick ? 50_000 : 1e6, () => 8 + draw(992)),
      0.5,
      draw,
    );
    const speed = await user.trial(plan.trialMs);
    let isMoving = true;
    const pass = mover.trial(0).then(() => (isMoving = false));
    const speeds: number[] = [];
    // Only the slices that lie wholly inside the pass count.
    for (
      let slice = await user.trial(plan.trialMs / 5);
      isMoving || speeds.length === 0;
      slice = await user.trial(plan.trialMs / 5)
    ) {
      speeds.push(slice);
    }
    await pass;
    thin(pool, rest, 1, draw);
    if (round === 0) holds[0] = 0;
    else
      [alone, beside].forEach((samples, i) =>
        samples.push([speed, speeds.reduce((a, b) => a + b) / speeds.length][i] / 1e6),
      );
  }
  await Promise.all([user.close?.(), mover.close?.()]);
  const of = report.table('larson and compaction', 'million pairs a second', [
    { name: 'alone', samples: alone },
    { name: 'while objects move', samples: beside },
  ]);
  const micros = [...holds.subarray(1, 1 + holds[0])].map((ms) => ms * 1000);
  const shares = Object.entries({ median: 0.5, '99th percentile': 0.99, longest: 1 });
  const rows = shares.map(([name, share]) => ({ name, samples: [percentile(micros, share)] }));
  const hold = report.table("compaction's holds of a class lock", 'µs', rows);
  report.target(
    'a thread beside compaction: × its speed alone',
    of('while objects move') / of('alone'),
    'at least',
    0.6,
  );
  report.target("99th percentile of compaction's holds: µs", hold('99th percentile'), 'below', 200);
}
