import { type Handle, Pool } from 'zsmalloc';
import { type Contender, inNanoseconds, race } from '../harness/race.js';
import type { Plan, Report } from '../harness/results.js';
import { ACCESSES, CALLS } from '../jobs/access.js';

/** All in this thread. Threads stick to their cores, and the cores can differ in speed by more than these calls do. */
function inThisThread([name, loop]: [string, () => void]): Contender {
  const trial = async (ms: number): Promise<number> => {
    const start = performance.now();
    let calls = 0;
    for (; performance.now() - start < ms; calls += CALLS) loop();
    return (1000 * calls) / (performance.now() - start);
  };
  return { name, trial };
}

export async function access(report: Report, plan: Plan): Promise<void> {
  const brief = { ...plan, rounds: plan.rounds * 3, trialMs: plan.trialMs / 4 };
  const rows = await race(brief, Object.entries(ACCESSES).map(inThisThread));
  const of = report.table('access to 1 KiB', 'ns a call', inNanoseconds(rows));
  report.target('write: × the time of a bare set', of('write') / of('bare set'), 'at most', 2.5);
  report.target('readInto: × the time of a bare set', of('readInto') / of('bare set'), 'at most', 2.5);
  report.target('misaligned write: × the aligned time', of('write, misaligned') / of('write'), 'at most', 2);
  report.target(
    'map and unmap: × the time of a bare subarray',
    of('map and unmap') / of('bare subarray'),
    'at most',
    3,
  );
}

/** The growth of V8's heap over many calls. The batch is too large for the thread cache, so slow paths count too. */
export function garbage(report: Report, plan: Plan): void {
  const pool = Pool.create({ capacity: 2 ** 28 });
  // An array that holds other things too keeps the boxes, so that `has` and `free` need make none.
  const handles: (Handle | undefined)[] = Array.from({ length: 20_000 }, () => undefined);
  const loops: Record<string, () => void> = {
    malloc(): void {
      for (let i = 0; i < handles.length; i++) handles[i] = pool.malloc(200);
    },
    has(): void {
      for (let i = 0; i < handles.length; i++) if (!pool.has(handles[i])) throw new Error('a handle was lost');
    },
    free(): void {
      for (let i = 0; i < handles.length; i++) pool.free(handles[i] as Handle);
    },
  };
  const rows = Object.keys(loops).map((name) => ({ name, samples: [] as number[] }));
  for (let round = -20; round < plan.rounds * 4; round++) {
    for (const { name, samples } of rows) {
      const before = process.memoryUsage().heapUsed;
      loops[name]();
      const grown = process.memoryUsage().heapUsed - before;
      // A collection in between hides what was made.
      if (round >= 0 && grown >= 0) samples.push(Math.round(grown / handles.length));
    }
  }
  const of = report.table('garbage', 'bytes a call', rows);
  report.target(
    'garbage of malloc, has and free: bytes (a boxed handle has 16)',
    of('malloc') + of('has') + of('free'),
    'at most',
    16,
  );
}
