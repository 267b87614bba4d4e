/** How soon an idle receiver in another process has a message, and what its waiting costs. */
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { seeded } from '#internal/cli/random.js';
import { Channel } from 'zsmalloc/channel';
import { inScratchFolder } from '../harness/corpus.js';
import { percentile, type Plan, type Report, type Row } from '../harness/results.js';
import { systemTime } from '../harness/system-clocks.js';
import type { Receipt } from '../jobs/idle-receiver.js';

const pathOf = (path: string): string => fileURLToPath(new URL(path, import.meta.url));
const RECEIVER = pathOf('../jobs/idle-receiver.js');
const INSTALLED = pathOf('../../../test/runtimes/node_modules');

const RUNTIMES: Record<string, readonly string[]> = {
  Node: [process.execPath],
  Bun: [`${INSTALLED}/@oven/bun-linux-x64/bin/bun`],
  Deno: [`${INSTALLED}/@deno/linux-x64-glibc/deno`, 'run', '--allow-all', '--no-lock'],
};

interface Result {
  readonly name: string;
  readonly delaysMs: number[];
  readonly idlePercent: number;
}

async function measure(plan: Plan, directory: string, runtime: string, way: string): Promise<Result> {
  const channel = Channel.open('wake-up', { directory, capacity: 2 ** 20 });
  const [program, ...flags] = RUNTIMES[runtime];
  const env = { ...process.env, DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' };
  const receiver = promisify(execFile)(program, [...flags, RECEIVER, 'wake-up', directory, way], { env });
  const sentAt: number[] = [];
  const sendAfter = async (ms: number): Promise<void> => {
    await Promise.race([sleep(ms), receiver]);
    sentAt.push(systemTime());
    channel.sendSync('wake up');
  };
  await sendAfter(0);
  while (channel.size > 0) await Promise.race([sleep(5), receiver]);
  // The pauses vary, so that the messages do not keep step with a timer of the receiver's.
  const draw = seeded(1);
  for (let i = 0; i < (plan.quick ? 3 : 150); i++) await sendAfter(5 + draw(30));
  await sendAfter(plan.quick ? 20 : 2000);
  channel.close();
  const receipts: Receipt[] = JSON.parse((await receiver).stdout);
  channel.destroy();
  const [before, after] = receipts.slice(-2);
  return {
    name: `Channel ${way}, ${runtime}`,
    // The first message waited for the receiver to start.
    delaysMs: receipts.map(({ time }, i) => time - sentAt[i]).slice(1),
    idlePercent: (100 * (after.processorTime - before.processorTime)) / (after.time - before.time),
  };
}

export function wakeUp(report: Report, plan: Plan): Promise<void> | void {
  if (process.platform !== 'linux') return void report.notes.push('`wake-up` was skipped: it needs Linux.');
  return inScratchFolder(async (directory): Promise<void> => {
    const results: Result[] = [];
    for (const [runtime, [program]] of Object.entries(RUNTIMES)) {
      if (!existsSync(program)) report.notes.push(`${runtime} was skipped: run \`npm run install:trials\`.`);
      else for (const way of ['consumeSync', 'consume']) results.push(await measure(plan, directory, runtime, way));
    }
    const rows = (samplesOf: (result: Result) => number[]): Row[] =>
      results.map((result) => ({ name: result.name, samples: samplesOf(result) }));
    report.table(
      'from a send to an idle receiver in another process',
      'ms',
      rows(({ delaysMs }) => delaysMs),
    );
    report.table(
      'a receiver that waits for 2 s',
      '% of a core',
      rows(({ idlePercent }) => [idlePercent]),
    );
    for (const { name, delaysMs, idlePercent } of results) {
      report.target(`${name}: ms to wake, 95th percentile`, percentile(delaysMs, 0.95), 'at most', 1);
      report.target(`${name}: % of a core while idle`, idlePercent, 'below', 1);
    }
  });
}
