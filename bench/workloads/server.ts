/** What a server does with a cache: hot objects, prefixes and snapshots. */
import { createReadStream, createWriteStream } from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { SharedCache } from 'zsmalloc/cache';
import { inScratchFolder } from '../harness/corpus.js';
import { crew } from '../harness/crew.js';
import { inNanoseconds, race } from '../harness/race.js';
import type { Plan, Report, Row } from '../harness/results.js';
import { hotObjects, type ObjectWay } from '../jobs/hot.js';

export async function objects(report: Report, plan: Plan): Promise<void> {
  const ways: ObjectWay[] = ['SharedCache, localEntries', 'SharedCache, decoded each time', 'lru-cache'];
  const crews = ways.map((data) => crew(data, { module: 'hot', job: hotObjects, data, threads: 1 }));
  const [local, , lru] = ways.map(
    report.table('objects among 64 hot keys', 'ns', inNanoseconds(await race(plan, await Promise.all(crews)))),
  );
  report.target("a hot object with localEntries: × lru-cache's speed", lru / local, 'at least', 0.5);
}

function filled(count: number): SharedCache {
  const cache = SharedCache.create({ capacity: 2 ** 26 });
  for (let i = 0; i < count; i++)
    cache.set(`user:${Math.floor(i / 10)}:${i % 10}`, `{"id":${i},"seen":1700000000000}`, { ttlMs: 3_600_000 });
  return cache;
}

/** Each takes a turn in each of five rounds. */
async function timeEach(works: Record<string, (round: number) => unknown>): Promise<Row[]> {
  const rows = Object.keys(works).map((name) => ({ name, samples: [] as number[] }));
  for (let round = 0; round < 5; round++) {
    for (const { name, samples } of rows) {
      const start = performance.now();
      await works[name](round);
      samples.push(performance.now() - start);
    }
  }
  return rows;
}

export async function prefixes(report: Report, plan: Plan): Promise<void> {
  const cache = filled(plan.quick ? 3000 : 300_000);
  const rows = await timeEach({
    'SharedCache deletePrefix': (round) => cache.deletePrefix(`user:${round}:`),
    'filtering keys()': (round): void => {
      for (const key of cache.keys()) if (key.startsWith(`user:1${round}:`)) cache.delete(key);
    },
  });
  const [ours, filtering] = rows
    .map(({ name }) => name)
    .map(report.table("one user's 10 keys among 300,000", 'ms', rows));
  report.target('deletePrefix: × the speed of filtering keys()', filtering / ours, 'at least', 5);
}

export function snapshots(report: Report, plan: Plan): Promise<void> {
  return inScratchFolder(async (folder): Promise<void> => {
    const count = plan.quick ? 5000 : 500_000;
    const cache = filled(count);
    const file = join(folder, 'snapshot');
    const times = await timeEach({
      'SharedCache dump': () => pipeline(cache.dump(), createWriteStream(file)),
      'SharedCache load': () => SharedCache.create({ capacity: 2 ** 26 }).load(createReadStream(file)),
    });
    const rows = times.map(({ name, samples }) => ({ name, samples: samples.map((ms) => count / ms) }));
    const of = report.table('500,000 small entries, through a file', 'thousands a second', rows);
    for (const { name } of rows) report.target(`${name}: thousands of entries a second`, of(name), 'at least', 500);
  });
}
