/** `zsmalloc pack`: reads its flags, runs the experiment for each chain size, and prints the results. */
import { accessSync, constants, existsSync, statSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { dirname } from 'node:path';
import { Piscina } from 'piscina';
import { show } from '../../errors.js';
import { showProgress, table, warn } from '../text.js';
import { readFlags, toNumber, toWhole, UsageError } from '../flags.js';
import { type Run, runExperiment } from './experiment.js';
import { findInput, pathText, reasonOf } from './files.js';
import { toHtml } from './report.js';
import { comparison, describeRun, toJson, verdict } from './summary.js';
import type { Result, Task } from './tasks.js';

export async function packCommand(args: string[]): Promise<void> {
  const flags = readFlags(args, ['chain-size', 'threads', 'free', 'html'], ['json'], 1);
  const folder = flags.positionals.at(0);
  if (folder === undefined) throw new UsageError('pack needs a folder');
  const chainSizes = (flags.text('chain-size') ?? '4,8')
    .split(',')
    .map((text) => toWhole('chain-size', text.trim(), 4, 16));
  const cores = Math.max(2, Math.min(8, availableParallelism()));
  const threads = toWhole('threads', flags.text('threads') ?? String(cores), 1, 256);
  const freeShare = toNumber('free', flags.text('free') ?? '0.5', 0, 1);
  const html = flags.text('html');
  // A report that cannot be written should fail now, and not after the experiment.
  if (html !== undefined) writing(html, (): void => checkWritable(html));

  const skipped = new Set<string>();
  const onSkip = (path: string, reason: string): void => {
    if (!skipped.has(path)) warn(`skipped ${pathText(path)}: ${reason}`);
    skipped.add(path);
  };
  showProgress('Listing files');
  const input = findInput(folder, onSkip);
  const filename = new URL('../../../workers/pack.js', import.meta.url).href;
  const workers = new Piscina<Task, Result>({ filename, minThreads: threads, maxThreads: threads });
  const runs: Run[] = [];
  try {
    for (const chainSize of chainSizes) {
      runs.push(await runExperiment({ workers, input, freeShare, onSkip }, chainSize));
      if (!flags.has('json')) console.log(describeRun(runs[runs.length - 1]));
    }
  } finally {
    await workers.destroy();
  }
  console.log(flags.has('json') ? toJson(runs) : `${table(comparison(runs), 1)}\n\n${verdict(runs)}`);
  if (html !== undefined) writing(html, (): void => writeFileSync(html, toHtml(folder, freeShare, runs)));
}

function checkWritable(file: string): void {
  if (statSync(file, { throwIfNoEntry: false })?.isDirectory()) throw new Error('it is a folder');
  accessSync(existsSync(file) ? file : dirname(file), constants.W_OK);
}

function writing(file: string, step: () => void): void {
  try {
    step();
  } catch (cause) {
    throw new Error(`cannot write ${show(file)}: ${reasonOf(cause)}`, { cause });
  }
}
