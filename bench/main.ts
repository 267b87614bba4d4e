/** `npm run bench -- [NAME...] [--json] [--quick] [--charts DIR] [--traces DIR]`. `docs/performance.md` has the method. */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus } from 'node:os';
import { join } from 'node:path';
import { readFlags, UsageError } from '#internal/cli/flags.js';
import { show } from '#internal/errors.js';
import { chart, tablesText, targetsText } from './harness/output.js';
import { type Plan, Report, type Workload } from './harness/results.js';

const WORKLOADS: Record<string, () => Promise<Workload>> = {
  larson: async () => (await import('./workloads/allocation.js')).larson,
  shapes: async () => (await import('./workloads/allocation.js')).larsonShapes,
  batches: async () => (await import('./workloads/allocation.js')).batches,
  'producer-consumer': async () => (await import('./workloads/allocation.js')).producerConsumer,
  fullness: async () => (await import('./workloads/allocation.js')).fullness,
  release: async () => (await import('./workloads/release.js')).release,
  'release-churn': async () => (await import('./workloads/release.js')).releaseChurn,
  'hand-over': async () => (await import('./workloads/hand-over.js')).handOver,
  'round-trip': async () => (await import('./workloads/hand-over.js')).rally,
  backlog: async () => (await import('./workloads/hand-over.js')).backlog,
  'job-queue': async () => (await import('./workloads/job-queue.js')).jobQueue,
  large: async () => (await import('./workloads/documents.js')).large,
  scopes: async () => (await import('./workloads/documents.js')).scopes,
  'piscina-one': async () => (await import('./workloads/piscina.js')).oneTask,
  'piscina-eight': async () => (await import('./workloads/piscina.js')).eightTasks,
  'piscina-small': async () => (await import('./workloads/piscina.js')).smallInputs,
  'piscina-documents': async () => (await import('./workloads/piscina.js')).documents,
  'piscina-memory': async () => (await import('./workloads/piscina.js')).peakMemory,
  'values-loan': async () => (await import('./workloads/loans.js')).loanSizes,
  'values-wait': async () => (await import('./workloads/loans.js')).besideAWait,
  access: async () => (await import('./workloads/access.js')).access,
  copies: async () => (await import('./workloads/access.js')).copies,
  strings: async () => (await import('./workloads/access.js')).strings,
  garbage: async () => (await import('./workloads/access.js')).garbage,
  scale: async () => (await import('./workloads/scale.js')).scale,
  interference: async () => (await import('./workloads/scale.js')).interference,
  kill: async () => (await import('./workloads/kill.js')).kill,
  zram: async () => (await import('./workloads/density.js')).zram,
  'size-shift': async () => (await import('./workloads/density.js')).sizeShift,
  stagnation: async () => (await import('./workloads/density.js')).stagnation,
  'cache-100': async () => (await import('./workloads/cache.js')).cacheOf('100 bytes', 100, 200_000),
  'cache-1k': async () => (await import('./workloads/cache.js')).cacheOf('1 KiB', 1024, 40_000),
  'cache-4k': async () => (await import('./workloads/cache.js')).cacheOf('4 KiB', 4096, 10_000),
  'small-caches': async () => (await import('./workloads/cache.js')).smallCaches,
  'cache-large': async () => (await import('./workloads/large-values.js')).largeValues,
  'cache-hot': async () => (await import('./workloads/values.js')).hot,
  stale: async () => (await import('./workloads/stale.js')).stale,
  objects: async () => (await import('./workloads/server.js')).objects,
  prefixes: async () => (await import('./workloads/server.js')).prefixes,
  snapshots: async () => (await import('./workloads/server.js')).snapshots,
  dictionary: async () => (await import('./workloads/values.js')).dictionary,
  'pauses-64': async () => (await import('./workloads/full-cache.js')).pausesAt(64),
  'pauses-640': async () => (await import('./workloads/full-cache.js')).pausesAt(640),
  lifetimes: async () => (await import('./workloads/full-cache.js')).lifetimes,
  inserts: async () => (await import('./workloads/full-cache.js')).inserts,
  'mass-expiry': async () => (await import('./workloads/full-cache.js')).massExpiry,
  'hit-rate': async () => (await import('./workloads/hits.js')).hitRate,
  'near-cache': async () => (await import('./workloads/near-cache.js')).nearCaches,
  loading: async () => (await import('./workloads/loading.js')).loading,
  processes: async () => (await import('./workloads/processes.js')).processes,
  'wake-up': async () => (await import('./workloads/wake-up.js')).wakeUp,
  codec: async () => (await import('./workloads/codec.js')).codec,
};

async function runHere(name: string, quick: boolean, traces: string | undefined): Promise<void> {
  const plan: Plan = quick ? { quick, traces, rounds: 1, trialMs: 20 } : { quick, traces, rounds: 15, trialMs: 100 };
  const report = new Report();
  await (
    await WORKLOADS[name]()
  )(report, plan);
  process.send?.(report, () => process.exit());
}

/** Each workload has a process to itself, so that none inherits another's heap or compiled code. */
async function runApart(name: string, quick: boolean, traces: string | undefined): Promise<Report> {
  const child = fork(new URL(import.meta.url), [
    name,
    '--here',
    ...(quick ? ['--quick'] : []),
    ...(traces ? [`--traces=${traces}`] : []),
  ]);
  let report: Report | undefined;
  child.on('message', (message: Report) => (report = message));
  await once(child, 'close');
  if (report === undefined) throw new Error(`the workload ${name} failed`);
  return report;
}

function select(wanted: readonly string[]): string[] {
  const names = Object.keys(WORKLOADS);
  const matching = (word: string): string[] => names.filter((name) => name === word || name.startsWith(`${word}-`));
  const unknown = wanted.find((word) => matching(word).length === 0);
  if (unknown !== undefined) throw new UsageError(`unknown workload ${show(unknown)}. They are: ${names.join(', ')}`);
  return wanted.length > 0 ? wanted.flatMap(matching) : names;
}

async function main(): Promise<void> {
  const flags = readFlags(process.argv.slice(2), ['charts', 'traces'], ['json', 'quick', 'here'], Infinity);
  const names = select(flags.positionals);
  if (flags.has('here')) return runHere(names[0], flags.has('quick'), flags.text('traces'));
  const say = (text: string): void => (flags.has('json') ? undefined : console.log(`${text}\n`));
  const machine = `Node ${process.version}, ${availableParallelism()} cores of ${cpus()[0].model}`;
  say(flags.has('quick') ? `${machine}. A quick run: its figures mean nothing.` : machine);
  const charts = flags.text('charts');
  const workloads: Record<string, Report> = {};
  for (const name of names) {
    workloads[name] = await runApart(name, flags.has('quick'), flags.text('traces'));
    say(tablesText(workloads[name]));
    if (charts === undefined) continue;
    mkdirSync(charts, { recursive: true });
    writeFileSync(join(charts, `${name}.svg`), chart(workloads[name].tables));
  }
  const targets = Object.values(workloads).flatMap((report) => report.targets);
  if (targets.length > 0) say(targetsText(targets));
  if (flags.has('json')) console.log(JSON.stringify({ machine, workloads }));
}

main().catch((error: unknown): void => {
  console.error(error instanceof UsageError ? `bench: ${error.message}` : error);
  process.exit(error instanceof UsageError ? 2 : 1);
});
