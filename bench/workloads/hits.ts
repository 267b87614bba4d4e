/** Hit ratios: for each request a `get`, and a `set` on a miss, from a cold start. */
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { printable } from '#internal/errors.js';
import { seeded } from '#internal/cli/random.js';
import { LRUCache } from 'lru-cache';
import { SharedCache } from 'zsmalloc/cache';
import { crew } from '../harness/crew.js';
import type { Plan, Report } from '../harness/results.js';
import { replay } from '../jobs/replay.js';

const NAMES = ['exact LRU', "SharedCache, 'lru'", "SharedCache, 'frequency'", "SharedCache, 'frequency', 2 threads"];

function share(numbers: readonly number[]): Int32Array {
  const trace = new Int32Array(new SharedArrayBuffer(4 * numbers.length));
  trace.set(numbers);
  return trace;
}

/** The percentage for each of `NAMES`. */
async function hitsOn(trace: Int32Array, maxEntries: number): Promise<number[]> {
  const lru = new LRUCache<number, true>({ max: maxEntries });
  const hits = [trace.filter((key) => lru.get(key) ?? void lru.set(key, true)).length];
  for (const [policy, threads] of [
    ['lru', 1],
    ['frequency', 1],
    ['frequency', 2],
  ] as const) {
    const cache = SharedCache.create({ capacity: 2 ** 28, maxEntries, policy });
    const next = new Int32Array(new SharedArrayBuffer(4));
    const players = await crew('', {
      module: 'replay',
      job: replay,
      data: { buffer: cache.buffer, trace, next },
      threads,
    });
    await players.trial(0);
    hits.push(cache.stats().hits);
    await players.close?.();
  }
  return hits.map((count) => (100 * count) / trace.length);
}

function zipf(keys: number, requests: number): Int32Array {
  let total = 0;
  const cumulative = Array.from({ length: keys }, (_, rank) => (total += 1 / (rank + 1) ** 0.99));
  const draw = seeded(1);
  const request = (): number => {
    const lot = (draw(2 ** 30) / 2 ** 30) * total;
    let [low, high] = [0, keys - 1];
    while (low < high)
      [low, high] = cumulative[(low + high) >> 1] < lot ? [((low + high) >> 1) + 1, high] : [low, (low + high) >> 1];
    return low;
  };
  return share(Array.from({ length: requests }, request));
}

/** A file has a key on each line, and may be gzipped. Returns the keys, numbered, and how many differ. */
function readTrace(path: string): [Int32Array, number] {
  const bytes = readFileSync(path);
  const numbers = new Map<string, number>();
  const lines = (path.endsWith('.gz') ? gunzipSync(bytes) : bytes).toString('latin1').split('\n').filter(Boolean);
  const trace = share(lines.map((key) => numbers.get(key) ?? numbers.set(key, numbers.size).size - 1));
  return [trace, numbers.size];
}

export async function hitRate(report: Report, plan: Plan): Promise<void> {
  const table = (title: string, hits: readonly number[]): void =>
    void report.table(
      title,
      '% hits',
      NAMES.map((name, i) => ({ name, samples: [hits[i]] })),
    );
  const keys = plan.quick ? 2000 : 100_000;
  const synthetic = await hitsOn(zipf(keys, 20 * keys), keys / 10);
  table('Zipf trace, room for a tenth of the keys', synthetic);
  report.target('hit rate: points above exact LRU', synthetic[1] - synthetic[0], 'at least', -2);
  if (plan.traces === undefined) return void report.notes.push('Pass --traces DIR to replay real traces too.');
  const all: number[][] = [];
  for (const file of readdirSync(plan.traces).filter((name) => /\.txt(\.gz)?$/.test(name))) {
    const [trace, distinct] = readTrace(join(plan.traces, file));
    for (const size of [0.01, 0.1].map((part) => Math.max(1, Math.round(distinct * part)))) {
      all.push(await hitsOn(trace, size));
      table(`${printable(file).replace(/[<&|]/g, '_')}, ${size} entries`, all[all.length - 1]);
    }
  }
  if (all.length === 0) return void report.notes.push('The folder has no .txt or .txt.gz file.');
  const mean = NAMES.map((_, i) => all.reduce((sum, hits) => sum + hits[i], 0) / all.length);
  table('the mean of the traces', mean);
  report.target("'frequency' on the traces: points above exact LRU", mean[2] - mean[0], 'at least', 3);
  report.target("'frequency' on the traces: points lost on two threads", mean[2] - mean[3], 'at most', 1);
}
