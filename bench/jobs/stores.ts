/** The cache and its peers, each used in the fastest way that it offers. */
import type { MessagePort } from 'node:worker_threads';
import { seeded } from '#internal/cli/random.js';
import { nodeEndpoint } from '#internal/compactor/protocol.js';
import { wrap } from 'comlink';
import { open, type RootDatabase } from 'lmdb';
import { LRUCache } from 'lru-cache';
import { SharedCache } from 'zsmalloc/cache';
import { slicesOf } from '../harness/corpus.js';
import type { Chunk } from '../harness/crew.js';

export interface Stores {
  readonly text: Uint8Array;
  readonly size: number;
  readonly count: number;
  readonly cache: SharedArrayBuffer;
  readonly lmdbPath: string;
}

export interface Use extends Stores {
  readonly way:
    | `SharedCache${'' | ' get' | ' getInto' | ' set'}`
    | `lmdb${'' | ' getBinary' | ' getBinaryFast' | ' putSync' | ' putSync, useWritemap' | ' batched put'}`
    | `lru-cache ${'in each worker' | 'through comlink' | 'through comlink, awaited'}`;
  /** Out of 10. */
  readonly writes: number;
}

/** What the main thread exposes through comlink. */
export interface Served {
  get(key: string): Uint8Array | undefined;
  set(key: string, value: Uint8Array): void;
}

const CALLS = 500;

export function keysFor(count: number): string[] {
  return Array.from({ length: count }, (_, i) => `user:${i}`);
}

export function openLmdb(path: string, useWritemap: boolean = false): RootDatabase<Buffer, string> {
  return open({ path, encoding: 'binary', compression: true, noSync: true, useWritemap });
}

export function filledLru({ text, size, count }: Stores): LRUCache<string, Uint8Array> {
  const lru = new LRUCache<string, Uint8Array>({ max: count });
  const values = slicesOf(text, size, count);
  keysFor(count).forEach((key, i) => lru.set(key, new Uint8Array(values[i])));
  return lru;
}

type Read = (key: string) => unknown;
type Write = (key: string, value: Buffer) => unknown;

/** A store's fastest read, and a write to go with it. */
function connect(use: Use, port: MessagePort): [Read, Write] {
  if (use.way.startsWith('SharedCache')) {
    const cache = SharedCache.attach(use.cache);
    const target = new Uint8Array(use.size);
    const read: Read = use.way === 'SharedCache get' ? (key) => cache.get(key) : (key) => cache.getInto(key, target);
    return [read, (key, value) => cache.set(key, value)];
  }
  if (use.way.startsWith('lmdb')) {
    const db = openLmdb(use.lmdbPath, use.way.endsWith('useWritemap'));
    const read: Read = use.way === 'lmdb getBinary' ? (key) => db.getBinary(key) : (key) => db.getBinaryFast(key);
    return [
      read,
      use.way === 'lmdb batched put' ? (key, value) => db.put(key, value) : (key, value) => db.putSync(key, value),
    ];
  }
  if (use.way === 'lru-cache in each worker') {
    const lru = filledLru(use);
    return [(key) => lru.get(key), (key, value) => lru.set(key, value)];
  }
  const remote = wrap<Served>(nodeEndpoint(port));
  // A copy, since a message would otherwise carry the whole text that the value is a view of.
  return [(key) => remote.get(key), (key, value) => remote.set(key, new Uint8Array(value))];
}

/** Random keys. What returns a promise is awaited once a chunk, so its calls overlap. */
export function useStore(use: Use, lane: number, port: MessagePort): Chunk {
  const { count, writes, way } = use;
  const [read, write] = connect(use, port);
  // Drawn beforehand and laid out in order, so that fetching a key costs the benchmark no cache miss of its own.
  const draw = seeded(lane);
  const numbers = Array.from({ length: 2 * count }, () => draw(count));
  const keys = numbers.map((number) => Buffer.from(`user:${number}`).toString('latin1'));
  const values = slicesOf(use.text, use.size, keys.length);
  let next = 0;
  const calls = way === 'lmdb batched put' ? 10 * CALLS : way === 'lru-cache through comlink, awaited' ? 1 : CALLS;
  return (): number | Promise<number> => {
    let last: unknown;
    for (let i = 0; i < calls; i++) {
      next = next + 1 === keys.length ? 0 : next + 1;
      last = i % 10 < writes ? (write(keys[next], values[next]) ?? true) : read(keys[next]);
      if (last === undefined) throw new Error(`${way} lost a key`);
    }
    return last instanceof Promise ? last.then(() => calls) : calls;
  };
}
