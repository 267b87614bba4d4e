/** `zsmalloc/values` with piscina, beside the other ways to hand an input to its tasks. */
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { realText } from '../harness/corpus.js';
import {
  BY_HAND,
  COPY,
  imageOf,
  NEW_BUFFER,
  piscinaContender,
  type Shape,
  SHARE,
  TRANSFER,
  type Way,
} from '../harness/piscina.js';
import { type Contender, inUnits, race } from '../harness/race.js';
import type { Plan, Report, Row } from '../harness/results.js';
import type { Input } from '../jobs/piscina-task.js';

const IMAGE_BYTES = 2 ** 22;
const WAYS: readonly Way[] = [SHARE, COPY, TRANSFER, NEW_BUFFER, BY_HAND];

/** The contenders share the sending thread, so in a short turn each would pay for collecting the garbage of the one before. */
async function raceInLongTurns(plan: Plan, contenders: readonly Contender[]): Promise<Row[]> {
  return inUnits(await race(plan.quick ? plan : { ...plan, trialMs: 4 * plan.trialMs }, contenders));
}

function raceWays(plan: Plan, ways: readonly Way[], input: Input, shape: Shape): Promise<Row[]> {
  return raceInLongTurns(
    plan,
    ways.map((way) => piscinaContender(way, input, shape)),
  );
}

export async function oneTask(report: Report, plan: Plan): Promise<void> {
  const image = imageOf(IMAGE_BYTES);
  const bothWays = "piscina's copy, of the result too";
  const contenders = [
    ...WAYS.map((way) => piscinaContender(way, image, { tasks: 1, result: 'transferred' })),
    piscinaContender(COPY, image, { tasks: 1, result: 'copied' }, bothWays),
  ];
  const large = report.table(
    '4 MiB to one task, and 4 MiB transferred back',
    'images a second',
    await raceInLongTurns(plan, contenders),
  );
  report.target(
    "one task, a large result: × piscina's copy in and out",
    large(SHARE) / large(bothWays),
    'at least',
    1.8,
  );
  report.target('one task, a large result: × a copy, transferred', large(SHARE) / large(TRANSFER), 'at least', 1);
  const small = report.table(
    '4 MiB to one task, and a number back',
    'images a second',
    await raceWays(plan, WAYS, image, { tasks: 1, result: 'number' }),
  );
  report.target("one task, a small result: × piscina's copy", small(SHARE) / small(COPY), 'at least', 1.8);
  report.target('one task, a small result: × a copy, transferred', small(SHARE) / small(TRANSFER), 'at least', 1);
}

export async function eightTasks(report: Report, plan: Plan): Promise<void> {
  const shapes: Record<string, Shape> = {
    'each reads a band, and transfers as much back': { tasks: 8, inBands: true, result: 'transferred' },
    'each reads all, and returns a number': { tasks: 8, result: 'number' },
  };
  for (const [title, shape] of Object.entries(shapes)) {
    const rate = report.table(
      `4 MiB to eight tasks: ${title}`,
      'images a second',
      await raceWays(plan, WAYS, imageOf(IMAGE_BYTES), shape),
    );
    report.target(`eight tasks, ${title}: × piscina's copy`, rate(SHARE) / rate(COPY), 'at least', 5);
  }
}

/** Small arrays, where a pool does not pay. */
export async function smallInputs(report: Report, plan: Plan): Promise<void> {
  for (const kibibytes of [4, 64, 512]) {
    const rows = await raceWays(plan, [SHARE, COPY, TRANSFER], imageOf(kibibytes * 1024), {
      tasks: 1,
      result: 'number',
    });
    report.table(`${kibibytes} KiB to one task, and a number back`, 'inputs a second', rows);
  }
}

/** Values with no arrays, which every loan has to decode. */
export async function documents(report: Report, plan: Plan): Promise<void> {
  const text = Buffer.from(realText().subarray(0, 2 ** 20)).toString();
  const records = Array.from({ length: 2000 }, (_, id) => ({
    id,
    name: `user ${id}`,
    score: id / 7,
    tags: ['a', 'b'],
  }));
  const inputs: Record<string, Input> = { 'a string of 1 MiB': { text }, '2,000 records': { records } };
  for (const [title, input] of Object.entries(inputs)) {
    for (const tasks of [1, 8]) {
      const rows = await raceWays(plan, [SHARE, COPY], input, { tasks, result: 'number' });
      report.table(`${title} to ${tasks === 1 ? 'one task' : 'eight tasks'}`, 'inputs a second', rows);
    }
  }
}

export function peakMemory(report: Report, plan: Plan): void {
  const script = fileURLToPath(new URL('../jobs/piscina-memory.js', import.meta.url));
  const peakOf = (way: Way): number =>
    Number(execFileSync(process.execPath, [script, way, plan.quick ? '20' : '2000']));
  const rows = WAYS.map((name) => ({ name, samples: Array.from({ length: plan.quick ? 1 : 3 }, () => peakOf(name)) }));
  report.table('4 MiB images in eight bands, for 2 s', 'peak resident MiB', rows);
}
