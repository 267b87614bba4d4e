import { type Handle, Pool } from 'zsmalloc';
import { type Contender, inNanoseconds, race } from '../harness/race.js';
import type { Plan, Report, Row } from '../harness/results.js';
import { ACCESSES, CALLS, callsFor, copiesOf, MEMCPY, stringsOf } from '../jobs/access.js';

/** All in this thread. Threads stick to their cores, and the cores can differ in speed by more than these calls do. */
function inThisThread(name: string, loop: () => void, callsPerLoop: number): Contender {
  const trial = async (ms: number): Promise<number> => {
    const start = performance.now();
    let calls = 0;
    for (; performance.now() - start < ms; calls += callsPerLoop) loop();
    return (1000 * calls) / (performance.now() - start);
  };
  return { name, trial };
}

/** Times loops that each make `calls` calls, in many brief turns. Returns nanoseconds a call. */
async function timeCalls(plan: Plan, loops: Record<string, () => void>, calls: number): Promise<Row[]> {
  const brief = { ...plan, rounds: plan.rounds * 2, trialMs: plan.trialMs / 8 };
  const contenders = Object.entries(loops).map(([name, loop]) => inThisThread(name, loop, calls));
  return inNanoseconds(await race(brief, contenders));
}

const COPY_TARGETS = [
  { label: '4,000 B', size: 4000, put: 2.8, readInto: 3 },
  { label: '64 KiB', size: 2 ** 16, put: 2.3, readInto: 1.6 },
  { label: '1 MiB', size: 2 ** 20, put: 1.35, readInto: 1.3 },
];

export async function copies(report: Report, plan: Plan): Promise<void> {
  for (const { label, size, put, readInto } of COPY_TARGETS) {
    const of = report.table(`copies of ${label}`, 'ns a call', await timeCalls(plan, copiesOf(size), callsFor(size)));
    for (const [call, bound] of Object.entries({ 'put and free': put, readInto })) {
      const slower = Math.max(of(`zsmalloc ${call}`), of(`zsmalloc ${call}, misaligned`));
      report.target(`${call} of ${label}, at the worse alignment: × a memcpy`, slower / of(MEMCPY), 'at most', bound);
    }
  }
}

const TEXTS = { ASCII: 'The quick brown fox jumps over. ', 'mixed text': 'Größe: 12 € für 東京 okay ' };

export async function strings(report: Report, plan: Plan): Promise<void> {
  for (const { label, size } of COPY_TARGETS.slice(1)) {
    for (const [kind, phrase] of Object.entries(TEXTS)) {
      const utf8 = Buffer.from(phrase.repeat(Math.ceil(size / Buffer.byteLength(phrase))));
      const what = `${label} of ${kind}`;
      const of = report.table(what, 'ns a call', await timeCalls(plan, stringsOf(utf8), callsFor(utf8.length)));
      report.target(`put of ${what}: × Buffer#write`, of('zsmalloc put and free') / of('Buffer#write'), 'at most', 2.5);
      const reading = of('zsmalloc readString') / of('Buffer#toString');
      report.target(`readString of ${what}: × Buffer#toString`, reading, 'at most', 1.5);
    }
  }
}

export async function access(report: Report, plan: Plan): Promise<void> {
  const of = report.table('access to 1 KiB', 'ns a call', await timeCalls(plan, ACCESSES, CALLS));
  for (const call of ['write', 'readInto']) {
    report.target(
      `${call}: × the time of a set on shared memory`,
      of(call) / of('set on shared memory'),
      'at most',
      2.5,
    );
  }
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
