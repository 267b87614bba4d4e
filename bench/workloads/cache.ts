import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { MessageChannel } from 'node:worker_threads';
import { seeded } from '#internal/cli/random.js';
import { nodeEndpoint } from '#internal/compactor/protocol.js';
import { expose } from 'comlink';
import { SharedCache } from 'zsmalloc/cache';
import { inScratchFolder, realText, slicesOf } from '../harness/corpus.js';
import { crew } from '../harness/crew.js';
import { type Contender, race } from '../harness/race.js';
import type { Plan, Report, Row, Workload } from '../harness/results.js';
import { filledLru, keysFor, openLmdb, type Served, type Stores, type Use, useStore } from '../jobs/stores.js';

type Way = Use['way'];

const CALLS = 'million calls a second';
const LRUS: Way[] = ['lru-cache in each worker', 'lru-cache through comlink'];

function contender(stores: Stores, way: Way, writes: number, threads: number, name: string = way): Promise<Contender> {
  const lru = way.includes('comlink') ? filledLru(stores) : undefined;
  const ports = Array.from({ length: threads }, () => {
    const { port1, port2 } = new MessageChannel();
    if (lru)
      expose(
        { get: (key) => lru.get(key), set: (key, value) => void lru.set(key, value) } satisfies Served,
        nodeEndpoint(port1),
      );
    return port2;
  });
  // A file for each, since the free pages that one way of writing leaves behind slow another down.
  const lmdbPath = `${stores.lmdbPath}.${name}.${writes}.mdb`;
  if (way.startsWith('lmdb')) copyFileSync(stores.lmdbPath, lmdbPath);
  return crew(name, { module: 'stores', job: useStore, data: { ...stores, lmdbPath, way, writes }, threads, ports });
}

/** Fills the cache and lmdb with the same entries, and reports the memory of each. */
function fill(report: Report, label: string, size: number, count: number, folder: string): Stores {
  const text = realText();
  const cache = SharedCache.create({ capacity: Math.max(2 ** 25, count * size * 1.25), whenFull: 'throw' });
  const lmdbPath = join(folder, 'peer.mdb');
  const db = openLmdb(lmdbPath);
  const values = slicesOf(text, size, count);
  db.transactionSync(() => keysFor(count).forEach((key, i) => (db.putSync(key, values[i]), cache.set(key, values[i]))));
  const { indexBytes, mmStat } = cache.stats();
  const tree = db.getStats() as Record<
    'pageSize' | 'treeBranchPageCount' | 'treeLeafPageCount' | 'overflowPages',
    number
  >;
  const ours = mmStat.mem_used_total + indexBytes + cache.pool.stats().metadataBytes;
  const theirs = tree.pageSize * (tree.treeBranchPageCount + tree.treeLeafPageCount + tree.overflowPages);
  report.table(`memory, ${label}`, 'bytes for each byte of value', [
    { name: 'SharedCache', samples: [ours / (count * size)] },
    { name: 'lmdb', samples: [theirs / (count * size)] },
  ]);
  report.target(`cache memory, ${label}: × lmdb`, ours / theirs, 'below', 1);
  return { text, size, count, cache: cache.buffer, lmdbPath };
}

async function measure(report: Report, plan: Plan, label: string, stores: Stores): Promise<void> {
  const compete = async (
    title: string,
    entries: [Way, number, number, string?][],
  ): Promise<(name: string) => number> => {
    const contenders: Contender[] = [];
    for (const entry of entries) contenders.push(await contender(stores, ...entry));
    return report.table(`${title}, ${label}`, CALLS, await race(plan, contenders));
  };
  const reads: Way[] = [
    'SharedCache getInto',
    'SharedCache get',
    'lmdb getBinaryFast',
    'lmdb getBinary',
    ...LRUS,
    'lru-cache through comlink, awaited',
  ];
  const writes: Way[] = ['SharedCache set', 'lmdb putSync', 'lmdb putSync, useWritemap', 'lmdb batched put', ...LRUS];
  const mixes: Way[] = ['SharedCache', 'lmdb', ...LRUS];
  const read = await compete(
    'reads',
    reads.map((way) => [way, 0, 1]),
  );
  const write = await compete(
    'writes',
    writes.map((way) => [way, 10, 1]),
  );
  const mix = await compete(
    '90% reads',
    mixes.flatMap((way) => [1, 2].map((n): [Way, number, number, string] => [way, 1, n, `${way} on ${n}`])),
  );

  const target = (of: typeof read, ours: Way, theirs: Way, goal: 'at least' | 'above', bound: number): void =>
    report.target(`${ours}, ${label}: × ${theirs}`, of(ours) / of(theirs), goal, bound);
  if (stores.size === 100) {
    target(read, 'SharedCache getInto', 'lmdb getBinaryFast', 'at least', 1.5);
    target(read, 'SharedCache get', 'lmdb getBinary', 'above', 1);
    target(read, 'SharedCache get', 'lru-cache through comlink, awaited', 'at least', 10);
    target(read, 'SharedCache get', 'lru-cache through comlink', 'at least', 10);
    target(write, 'SharedCache set', 'lmdb putSync', 'at least', 10);
    target(write, 'SharedCache set', 'lmdb batched put', 'above', 1);
  } else if (stores.size === 4096) {
    target(read, 'SharedCache get', 'lmdb getBinary', 'at least', 0.8);
    target(write, 'SharedCache set', 'lmdb putSync', 'at least', 2);
  }
  report.target(
    `SharedCache, 90% reads, ${label}: 2 threads × 1`,
    mix('SharedCache on 2') / mix('SharedCache on 1'),
    'at least',
    1.5,
  );
}

export function cacheOf(label: string, size: number, count: number): Workload {
  return (report: Report, plan: Plan): Promise<void> =>
    inScratchFolder((folder) =>
      measure(report, plan, label, fill(report, label, size, plan.quick ? 500 : count, folder)),
    );
}

/** Three times the capacity goes in, as values of 50 to 3,049 bytes. */
export function smallCaches(report: Report): void {
  const fill = (mib: number, chainSize?: number): Row => {
    const cache = SharedCache.create({ capacity: mib * 2 ** 20, chainSize, compression: 'none' });
    const draw = seeded(1);
    const noise = Uint8Array.from({ length: 3050 }, () => draw(256));
    for (let i = 0; i < mib * 2000; i++) cache.set(`user:${i}`, noise.subarray(0, 50 + draw(3000)));
    const { orig_data_size, mem_limit } = cache.stats().mmStat;
    return {
      name: `${mib} MiB, chain size ${chainSize ?? `${cache.pool.chainSize}, the default`}`,
      samples: [(100 * orig_data_size) / mem_limit],
    };
  };
  report.table('a full cache of mixed sizes', '% of it holds values', [
    fill(1),
    fill(1, 8),
    fill(4),
    fill(4, 8),
    fill(16),
    fill(16, 4),
  ]);
  report.target('a cache of 1 MiB: % that holds values', report.tables[0].rows[0].samples[0], 'at least', 50);
}
