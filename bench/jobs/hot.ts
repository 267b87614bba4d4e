/** One thread's calls on a cache, or a peer, in one state. */
import { open } from 'lmdb';
import { LRUCache } from 'lru-cache';
import { SharedCache } from 'zsmalloc/cache';
import type { Chunk } from '../harness/crew.js';
import { keysFor } from './stores.js';

const CALLS = 2048;
const TEXT = JSON.stringify({
  id: 4711,
  name: 'Ada Lovelace',
  city: 'London',
  tags: ['maths', 'engines'],
  seen: '1843-09-10',
});

function overKeys(keys: readonly string[], call: (key: string) => unknown): Chunk {
  let next = 0;
  return (): number => {
    for (let i = 0; i < CALLS; i++) {
      if (call(keys[next]) === undefined) throw new Error('a key was lost');
      next = next + 1 === keys.length ? 0 : next + 1;
    }
    return CALLS;
  };
}

export type HotWay = `SharedCache ${'getString' | 'set'}` | `lmdb ${'get' | 'putSync, useWritemap'}` | 'lru-cache get';

export function hotKeys({ way, path }: { way: HotWay; path: string }): Chunk {
  const keys = keysFor(64);
  const text = Buffer.from(TEXT.padEnd(100).slice(0, 100)).toString();
  if (way.startsWith('lmdb')) {
    const db = open<string, string>({ path, encoding: 'string', noSync: true, useWritemap: true });
    for (const key of keys) db.putSync(key, text);
    return overKeys(keys, way === 'lmdb get' ? (key) => db.get(key) : (key) => db.putSync(key, text) ?? true);
  }
  if (way === 'lru-cache get') {
    const lru = new LRUCache<string, string>({ max: 1000 });
    for (const key of keys) lru.set(key, text);
    return overKeys(keys, (key) => lru.get(key));
  }
  const cache = SharedCache.create({ capacity: 2 ** 26 });
  for (const key of keys) cache.set(key, text);
  return overKeys(keys, way === 'SharedCache set' ? (key) => cache.set(key, text) : (key) => cache.getString(key));
}

export type ObjectWay = `SharedCache, ${'localEntries' | 'decoded each time'}` | 'lru-cache';

export function hotObjects(way: ObjectWay): Chunk {
  const keys = keysFor(64);
  const localEntries = way === 'SharedCache, localEntries' ? 1000 : 0;
  const store =
    way === 'lru-cache'
      ? new LRUCache<string, object>({ max: 1000 })
      : SharedCache.create({ capacity: 2 ** 26 }).namespace<object>('app:', { localEntries });
  for (const key of keys) store.set(key, JSON.parse(TEXT));
  return overKeys(keys, (key) => store.get(key));
}

export function readStrings({ buffer, count }: { buffer: SharedArrayBuffer; count: number }): Chunk {
  const cache = SharedCache.attach(buffer);
  const keys = Array.from({ length: count }, (_, i) => Buffer.from(`row:${(i * 7919) % count}`).toString());
  return overKeys(keys, (key) => cache.getString(key));
}

/** New keys with values of `size` bytes, for ever. It starts once the cache is full, and any lifetimes have begun to end. */
export function insertForEver(
  {
    buffer,
    size,
    hasLifetimes,
    warmUpMs,
  }: { buffer: SharedArrayBuffer; size: number; hasLifetimes: boolean; warmUpMs: number },
  lane: number,
): Chunk {
  const cache = SharedCache.attach(buffer);
  const value = Uint8Array.from({ length: size }, (_, i) => i);
  let count = 0;
  const chunk = (): number => {
    for (let i = 0; i < CALLS; i++, count++) {
      cache.set(`${lane}:${count}`, value, hasLifetimes ? { ttlMs: 1000 + ((count * 7919) % 30_000) } : undefined);
    }
    return CALLS;
  };
  for (const end = Date.now() + warmUpMs; Date.now() < end;) chunk();
  return chunk;
}
