import { MemPool } from '@thi.ng/malloc';
import { Pool } from 'zsmalloc';
import { crew, type Job } from '../harness/crew.js';
import { findNatives, GLIBC, type Native, nativeContenders } from '../harness/native.js';
import { type Contender, inNanoseconds, race } from '../harness/race.js';
import type { Plan, Report, Row } from '../harness/results.js';
import * as jobs from '../jobs/allocation.js';
import { churnWhenFull } from '../jobs/population.js';

const CAPACITY = 256 * 2 ** 20;
const SHARED: jobs.Arena['kind'][] = ['zsmalloc', '@thi.ng/malloc behind a mutex'];
const ALL: jobs.Arena['kind'][] = [...SHARED, 'Buffer.allocUnsafe (not shared)', 'a SharedArrayBuffer each'];
const PAIRS = 'million pairs a second';

export function createArena(kind: jobs.Arena['kind'], buffer?: SharedArrayBuffer): jobs.Arena {
  const fresh = (): SharedArrayBuffer =>
    kind === 'zsmalloc'
      ? Pool.create({ capacity: CAPACITY }).buffer
      : (new MemPool({ buf: new SharedArrayBuffer(CAPACITY) }).buf as SharedArrayBuffer);
  const parcels = new Float64Array(new SharedArrayBuffer(8 * jobs.PARCEL * jobs.PARCELS));
  return { kind, buffer: buffer ?? fresh(), words: new Int32Array(new SharedArrayBuffer(512)), parcels };
}

async function compete(
  plan: Plan,
  natives: readonly Native[],
  job: Job<jobs.Arena>,
  threads: number,
  kinds: readonly jobs.Arena['kind'][],
): Promise<Row[]> {
  const crews = await Promise.all(
    kinds.map((kind) => crew(kind, { module: 'allocation', job, data: createArena(kind), threads })),
  );
  const [ours, ...others] = crews.map(withRunUp);
  return race(plan, [ours, ...nativeContenders(natives, job.name, threads), ...others]);
}

/** `peer.c` runs for half a trial before it measures, which lets the system spread the threads over the cores. */
function withRunUp(contender: Contender): Contender {
  return { ...contender, trial: (ms) => contender.trial(ms / 2).then(() => contender.trial(ms)) };
}

const threadsText = (threads: number): string => `${threads} thread${threads > 1 ? 's' : ''}`;

export async function larson(report: Report, plan: Plan): Promise<void> {
  const natives = findNatives(report);
  for (const [threads, bound] of [
    [1, Number.parseInt(process.versions.node) < 24 ? 0.95 : 0.9],
    [2, 0.85],
  ]) {
    const of = report.table(
      `larson, ${threadsText(threads)}`,
      PAIRS,
      await compete(plan, natives, jobs.larson, threads, ALL),
    );
    report.target(`larson, ${threadsText(threads)}: × glibc`, of('zsmalloc') / of(GLIBC), 'at least', bound);
  }
  const crews = [2, 8].map((threads) =>
    crew(`zsmalloc on ${threads}`, { module: 'allocation', job: jobs.larson, data: createArena('zsmalloc'), threads }),
  );
  const of = report.table('larson, more threads than cores', PAIRS, await race(plan, await Promise.all(crews)));
  report.target('larson, 8 threads: × our own 2', of('zsmalloc on 8') / of('zsmalloc on 2'), 'at least', 0.7);
}

/** The speed of `malloc` and `free` depends on whether V8 inlines them into the caller, and on the size of the pool. */
const SHAPES = [
  { name: "the benchmark's loop", job: jobs.larson, capacity: CAPACITY, bound: 0.95 },
  { name: 'with helper functions', job: jobs.larsonWithHelpers, capacity: CAPACITY, bound: 0.85 },
  { name: 'behind a method', job: jobs.larsonBehindMethod, capacity: CAPACITY, bound: 0.85 },
  { name: 'in a 32 MiB pool', job: jobs.larson, capacity: 32 * 2 ** 20, bound: 0.6 },
];

export async function larsonShapes(report: Report, plan: Plan): Promise<void> {
  const crews = SHAPES.map(({ name, job, capacity }) => {
    const data = createArena('zsmalloc', Pool.create({ capacity }).buffer);
    return crew(`zsmalloc, ${name}`, { module: 'allocation', job, data, threads: 1 });
  });
  const ours = (await Promise.all(crews)).map(withRunUp);
  // A core may switch between two speeds. With few turns, two contenders' medians can then come from different speeds.
  const longer = plan.quick ? plan : { ...plan, rounds: 5 * plan.rounds, trialMs: plan.trialMs / 2 };
  const rows = await race(longer, [...ours, ...nativeContenders(findNatives(report), 'larson', 1)]);
  const of = report.table('larson on 1 thread, by the shape of the program', PAIRS, rows);
  for (const { name, bound } of SHAPES) {
    report.target(`larson, ${name}: × glibc`, of(`zsmalloc, ${name}`) / of(GLIBC), 'at least', bound);
  }
}

export async function batches(report: Report, plan: Plan): Promise<void> {
  const natives = findNatives(report);
  for (const threads of [1, 2]) {
    const of = report.table(
      `batches, ${threadsText(threads)}`,
      PAIRS,
      await compete(plan, natives, jobs.batches, threads, ALL),
    );
    report.target(`batches, ${threadsText(threads)}: × glibc`, of('zsmalloc') / of(GLIBC), 'at least', 0.4);
  }
}

export async function producerConsumer(report: Report, plan: Plan): Promise<void> {
  const rows = await compete(plan, findNatives(report), jobs.producerConsumer, 2, SHARED);
  const of = report.table('producer and consumer', 'million frees a second', rows);
  report.target('producer and consumer: × glibc', of('zsmalloc') / of(GLIBC), 'at least', 2.5);
}

export async function fullness(report: Report, plan: Plan): Promise<void> {
  const percents = [50, 99];
  const crews = percents.map((percent) =>
    crew(`zsmalloc, ${percent}% full`, {
      module: 'population',
      job: churnWhenFull,
      data: { percent, capacity: plan.quick ? 2 ** 24 : CAPACITY },
      threads: 1,
    }),
  );
  const rows = inNanoseconds(await race(plan, await Promise.all(crews)));
  const [half, full] = rows.map(({ name }) => name).map(report.table('larson in a full pool', 'ns a pair', rows));
  report.target('a pair at 99% full: × the time at half full', full / half, 'at most', 3);
}
