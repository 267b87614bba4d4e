/** A cache that two processes share by name, beside the other ways in which processes share one. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createClient } from 'redis';
import { SharedCache } from 'zsmalloc/cache';
import { inScratchFolder, realText, slicesOf } from '../harness/corpus.js';
import { crew } from '../harness/crew.js';
import { processCrew } from '../harness/process-crew.js';
import { type Contender, race } from '../harness/race.js';
import { startRedis } from '../harness/redis-server.js';
import type { Plan, Report } from '../harness/results.js';
import {
  type Call,
  keyOf,
  mixStrings,
  openStrings,
  readValues,
  type Store,
  VALUE_BYTES,
} from '../jobs/shared-strings.js';

type Entries = ReadonlyMap<string, string>;
type Stores = Record<string, Store>;

const OURS = { SharedCache: 'lz4', 'SharedCache, no compression': 'none' } as const;
const IN_THREADS = ', create() and two threads';
const REDIS = 'Redis, 500 commands in flight';
/** Both cores are busy, so the compiler's threads need several trials' time to finish. */
const WARM_UP_TRIALS = 4;

function fillCaches(entries: Entries, directory: string): Stores {
  const stores: Stores = {};
  for (const [label, compression] of Object.entries(OURS)) {
    const options = { maxMemory: Math.max(2 ** 22, 4 * VALUE_BYTES * entries.size), compression };
    const caches = [SharedCache.open(compression, { ...options, directory }), SharedCache.create(options)];
    for (const cache of caches) entries.forEach((value, key) => cache.set(key, value));
    stores[label] = { kind: 'SharedCache', name: compression, directory };
    stores[label + IN_THREADS] = { kind: 'SharedCache of threads', buffer: caches[1].buffer };
  }
  return stores;
}

async function fillLmdb(entries: Entries, folder: string): Promise<Stores> {
  const stores: Stores = {};
  for (const [isBatched, useWritemap] of [
    [false, false],
    [false, true],
    [true, true],
  ]) {
    const label = `lmdb, ${isBatched ? 'batched put' : 'putSync'}${useWritemap ? ', useWritemap' : ''}`;
    const path = join(folder, `${label}.mdb`);
    const db = await openStrings(path, useWritemap);
    db.transactionSync(() => entries.forEach((value, key) => db.putSync(key, value)));
    await db.close();
    stores[label] = { kind: 'lmdb', path, isBatched, useWritemap };
  }
  return stores;
}

async function fillRedis(entries: Entries, port: number): Promise<Stores> {
  const client = await createClient({ socket: { host: '127.0.0.1', port } }).connect();
  await client.mSet([...entries]);
  await client.close();
  return {
    [REDIS]: { kind: 'Redis', port, isBatched: false },
    'Redis, 500 keys to an MGET and an MSET': { kind: 'Redis', port, isBatched: true },
  };
}

async function measure(report: Report, plan: Plan, folder: string, redisPort: number | undefined): Promise<void> {
  const count = plan.quick ? 500 : 50_000;
  const valuesPath = join(folder, 'values');
  const toAscii = (byte: number): number => byte & 0x7f;
  writeFileSync(valuesPath, Buffer.concat(slicesOf(realText(), VALUE_BYTES, count)).map(toAscii));
  const entries = new Map(readValues(valuesPath).map((value, i) => [keyOf(i), value]));
  const stores: Stores = {
    ...fillCaches(entries, folder),
    ...(await fillLmdb(entries, folder)),
    ...(redisPort !== undefined && (await fillRedis(entries, redisPort))),
    "a Map in cluster's primary": { kind: 'IPC', isBatched: false },
    "a Map in cluster's primary, 500 calls to a message": { kind: 'IPC', isBatched: true },
  };
  const serve = (calls: Call[]): unknown[] =>
    calls.map(([key, value]) => (value === undefined ? entries.get(key) : entries.set(key, value).size));
  const start = ([name, store]: [string, Store]): Promise<Contender> => {
    const options = { module: 'shared-strings', job: mixStrings, data: { store, valuesPath, count } };
    if ('buffer' in store) return crew(name, { ...options, threads: 2 });
    return processCrew(name, { ...options, processes: 2, serve });
  };
  const contenders = await Promise.all(Object.entries(stores).map(start));
  for (const contender of contenders) await contender.trial(WARM_UP_TRIALS * plan.trialMs);
  const rows = await race(plan, contenders);
  const rate = report.table('two processes, 90% reads of 400-byte strings', 'million calls a second', rows);
  const fastestLmdb = Math.max(...rows.filter(({ name }) => name.startsWith('lmdb')).map(({ name }) => rate(name)));
  for (const ours of Object.keys(OURS)) {
    const target = (peer: string, theirs: number, bound: number): void =>
      report.target(`${ours}, two processes: × ${peer}`, rate(ours) / theirs, 'at least', bound);
    target('lmdb putSync', rate('lmdb, putSync'), 3);
    target('the fastest lmdb', fastestLmdb, 3);
    target('Redis', rate(REDIS), 5);
    target('two threads', rate(ours + IN_THREADS), 0.9);
  }
}

export function processes(report: Report, plan: Plan): Promise<void> | void {
  if (process.platform !== 'linux') return void report.notes.push('`processes` was skipped: it needs Linux.');
  return inScratchFolder(async (folder): Promise<void> => {
    const redis = await startRedis(folder);
    if (redis === undefined) report.notes.push('Redis was skipped: there is no `redis-server` on the PATH.');
    try {
      await measure(report, plan, folder, redis?.port);
    } finally {
      await redis?.stop();
    }
  });
}
