/** 90% reads of strings, in each of the stores that processes can share. Each loads only the library that it needs. */
import { readFileSync } from 'node:fs';
import { seeded } from '#internal/cli/random.js';
import type { Chunk } from '../harness/crew.js';

export const VALUE_BYTES: number = 400;

export type Store =
  | { readonly kind: 'SharedCache'; readonly name: string; readonly directory: string }
  | { readonly kind: 'SharedCache of threads'; readonly buffer: SharedArrayBuffer }
  | { readonly kind: 'lmdb'; readonly path: string; readonly isBatched: boolean; readonly useWritemap: boolean }
  | { readonly kind: 'Redis'; readonly port: number; readonly isBatched: boolean }
  | { readonly kind: 'IPC'; readonly isBatched: boolean };

export interface Mix {
  readonly store: Store;
  /** A file of `count` values in ASCII, end to end. */
  readonly valuesPath: string;
  readonly count: number;
}

/** A key to read, or a key and the value to write. */
export type Call = [key: string, value?: string];

/** Makes the calls, and gives a result for each. Only a read that misses gives `undefined` or `null`. */
type Run = (calls: Call[]) => unknown[] | Promise<unknown[]>;

export const keyOf = (number: number): string => `user:${number}`;

export function readValues(path: string): string[] {
  const bytes = readFileSync(path);
  const valueAt = (i: number): string => bytes.toString('latin1', i * VALUE_BYTES, (i + 1) * VALUE_BYTES);
  return Array.from({ length: bytes.length / VALUE_BYTES }, (_, i) => valueAt(i));
}

export async function openStrings(path: string, useWritemap: boolean): Promise<import('lmdb').RootDatabase<string>> {
  // The map is never enlarged, since with `useWritemap` another process would not follow that.
  return (await import('lmdb')).open({ path, encoding: 'string', noSync: true, useWritemap, mapSize: 2 ** 29 });
}

function each(
  get: (key: string) => unknown,
  set: (key: string, value: string) => unknown,
): (calls: Call[]) => unknown[] {
  return (calls) => calls.map((call) => (call[1] === undefined ? get(call[0]) : (set(call[0], call[1]) ?? true)));
}

/** Answers come in the order of the requests, so they need no ids. */
function connectToPrimary(isBatched: boolean): Run {
  let hear: (results: unknown[]) => void;
  process.on('message', (message) => Array.isArray(message) && hear(message));
  return (calls) =>
    new Promise((resolve): void => {
      const results: unknown[] = [];
      hear = (more) => results.push(...more) === calls.length && resolve(results);
      if (isBatched) process.send?.(calls);
      else for (const call of calls) process.send?.([call]);
    });
}

/** The package `redis` writes all commands of one turn of the event loop together. It outran a pipeline of `ioredis`. */
async function connectToRedis(port: number, isBatched: boolean): Promise<Run> {
  const { createClient } = await import('redis');
  // A time limit would cost each command a timer.
  const client = await createClient({ socket: { host: '127.0.0.1', port }, commandOptions: { timeout: 0 } }).connect();
  const start = each(
    (key) => client.get(key),
    (key, value) => client.set(key, value),
  );
  if (!isBatched) return (calls) => Promise.all(start(calls));
  return async (calls) => {
    const keys = calls.filter((call) => call[1] === undefined).map(([key]) => key);
    const pairs = calls.filter((call): call is [string, string] => call[1] !== undefined);
    return (await Promise.all([client.mGet(keys), client.mSet(pairs)]))[0];
  };
}

async function connect(store: Store): Promise<Run> {
  if (store.kind === 'Redis') return connectToRedis(store.port, store.isBatched);
  if (store.kind === 'IPC') return connectToPrimary(store.isBatched);
  if (store.kind === 'lmdb') {
    const db = await openStrings(store.path, store.useWritemap);
    const start = each(
      (key) => db.get(key),
      store.isBatched ? (key, value) => db.put(key, value) : (key, value) => db.putSync(key, value),
    );
    if (!store.isBatched) return start;
    return async (calls) => {
      const results = start(calls);
      await db.committed;
      return results;
    };
  }
  const { SharedCache } = await import('zsmalloc/cache');
  const cache =
    'buffer' in store ? SharedCache.attach(store.buffer) : SharedCache.open(store.name, { directory: store.directory });
  return each(
    (key) => cache.getString(key),
    (key, value) => cache.set(key, value),
  );
}

/** The calls that a store is given at a time. Those that are asynchronous have them all in flight at once. */
function callsAtOnce(store: Store): number {
  return store.kind === 'lmdb' && store.isBatched ? 10_000 : 500;
}

/** Random keys, which are drawn beforehand. Every tenth call is a write. */
export async function mixStrings({ store, valuesPath, count }: Mix, lane: number): Promise<Chunk> {
  const run = await connect(store);
  const values = readValues(valuesPath);
  const draw = seeded(lane);
  const drawCall = (_: unknown, i: number): Call => {
    // The round trip through bytes makes a flat string, as a key from a request is.
    const key = Buffer.from(keyOf(draw(count))).toString('latin1');
    return i % 10 === 9 ? [key, values[draw(count)]] : [key];
  };
  const length = callsAtOnce(store);
  const batches = Array.from({ length: Math.ceil((2 * count) / length) }, () => Array.from({ length }, drawCall));
  const check = (results: unknown[]): number => {
    if (results.includes(undefined) || results.includes(null)) throw new Error(`${store.kind} lost a key`);
    return length;
  };
  let next = 0;
  return (): number | Promise<number> => {
    const results = run(batches[next++ % batches.length]);
    return Array.isArray(results) ? check(results) : results.then(check);
  };
}
