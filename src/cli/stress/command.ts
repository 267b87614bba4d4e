/** `zsmalloc stress`: reads its flags, decides how long each round lasts, and prints the progress. */
import { randomInt } from 'node:crypto';
import type { PoolStats } from '../../index.js';
import { counted, grouped, inBytes } from '../text.js';
import { readFlags, toNumber, toWhole } from '../flags.js';
import { runStress, type Totals } from './rounds.js';

const ROUND_MS = 2000;
const LONGEST_OVERTIME_MS = 32_000;

export async function stressCommand(args: string[]): Promise<void> {
  const flags = readFlags(args, ['threads', 'processes', 'seconds', 'seed'], ['kill'], 0);
  const count = (flag: string, most: number, fallback: number): number =>
    flags.has(flag) ? toWhole(flag, flags.text(flag) ?? '', 1, most) : fallback;
  const processes = count('processes', 200, 0);
  const threads = count('threads', 256, processes > 0 ? 0 : 4);
  const workers = [
    threads > 0 && counted(threads, 'thread'),
    processes > 0 && counted(processes, 'process', 'processes'),
  ];
  const seconds = toNumber('seconds', flags.text('seconds') ?? '10', 0.1, 1e7);
  const seed = toWhole('seed', flags.text('seed') ?? String(randomInt(2 ** 32)), 0, Number.MAX_SAFE_INTEGER);
  const kill = flags.has('kill');
  console.log(
    `Stress test: ${workers.filter(Boolean).join(' and ')}, ${seconds} s, seed ${seed}${kill ? ', with kills' : ''}`,
  );

  const start = performance.now();
  const elapsed = (): number => performance.now() - start;
  let overtimeMs = ROUND_MS;
  const nextRoundMs = ({ rounds, kills }: Totals): number => {
    const left = seconds * 1000 - (rounds === 0 ? 0 : elapsed());
    // On a slow machine the workers may only just have loaded, and a run with no kill would show nothing.
    if (left <= 0 && kill && kills === 0 && overtimeMs < LONGEST_OVERTIME_MS) return (overtimeMs *= 2);
    // A short remainder is added to this round, since a round of its own would end before its workers had started.
    return left < ROUND_MS * 1.25 ? Math.max(0, left) : ROUND_MS;
  };
  const onRound = (totals: Totals, stats: PoolStats): void =>
    console.log(
      `${(elapsed() / 1000).toFixed(0).padStart(5)} s: ${grouped(totals.steps)} steps, ${grouped(totals.kills)} kills; ` +
        `${inBytes(stats.bytesStored)} live in ${inBytes(stats.pagesUsed * stats.pageSize)} of pages, ` +
        `${inBytes(stats.metadataBytes)} of metadata`,
    );
  try {
    const totals = await runStress({ threads, processes, seed, kill, nextRoundMs, onRound });
    console.log(
      `Passed: ${grouped(totals.steps)} steps, ${grouped(totals.objectsMoved)} objects moved by the compactors, ` +
        `${inBytes(totals.bytesReleased)} given back, ` +
        `${grouped(totals.kills)} workers and ${grouped(totals.compactorKills)} compactors killed. Nothing was damaged or leaked.`,
    );
  } catch (cause) {
    throw new Error(`stress failed with --seed ${seed}: ${cause instanceof Error ? cause.message : String(cause)}`, {
      cause,
    });
  }
}
