/** Checks the pool, the cache and the channel between the rounds of a stress test, when no other thread is at work. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { ClassStats, Handle, Pool, PoolStats } from '../../index.js';
import { verifyObject } from './churn.js';
import { verifyValue } from './patterns.js';
import { auditDeliveries } from './messages.js';
import type { SharedState } from './state.js';

function ensure(holds: boolean, fault: string): void {
  if (!holds) throw new Error(fault);
}

/** Waits until the killed threads have really stopped, and cleans up after them. */
async function recoverKilledThreads({ pool, cache, channel }: SharedState): Promise<void> {
  const deadline = performance.now() + 20_000;
  for (;;) {
    const isAlone = [pool, cache.pool, channel.pool].every((each: Pool): boolean => each.stats().threads === 1);
    pool.recover();
    cache.recover();
    channel.recover();
    if (isAlone) return;
    ensure(performance.now() < deadline, 'a killed thread was not found dead within 20 s');
    await sleep(2);
  }
}

/** Checks all that is stored, and returns the pool's figures after compaction. */
export async function audit(state: SharedState, kills: number): Promise<PoolStats> {
  const { pool, cache, sharedHandles } = state;
  await recoverKilledThreads(state);
  pool.check();
  cache.check();
  auditDeliveries(state.channel, state.deliveries, kills);
  const owned = new Set([...sharedHandles].map(Number).filter((handle: number): boolean => handle !== 0) as Handle[]);
  // A worker owns at most one object that is not in `sharedHandles`, and that one stays allocated if it is killed.
  const unowned = [...pool.handles()].filter((handle: Handle): boolean => !owned.has(handle));
  ensure(unowned.length <= kills, `${unowned.length} objects have no owner after ${kills} kills`);
  for (const handle of unowned) pool.free(handle);
  pool.compact();
  for (const handle of owned) verifyObject(pool, handle);
  for (const key of cache.keys()) {
    const value = cache.get(key);
    if (value !== undefined) verifyValue(Number(key), value);
  }
  const stats = pool.stats();
  ensure(stats.objects === owned.size, `${stats.objects} objects are live, and ${owned.size} should be`);
  ensure(stats.freeablePages === 0, `${stats.freeablePages} pages are freeable after compaction: a pin has leaked`);
  const held = stats.classes.reduce((sum: number, row: ClassStats): number => sum + row.objUsed + row.objCached, 0);
  ensure(held === owned.size, `${held - owned.size} slots have leaked`);
  return stats;
}

/** Frees everything, and shows that all the memory came back. */
export async function auditEmptied({ pool, cache, sharedHandles }: SharedState): Promise<void> {
  await cache.load([...cache.dump()]);
  for (const [key, value] of cache) verifyValue(Number(key), value);
  for (const handle of sharedHandles) if (handle !== 0n) pool.free(Number(handle) as Handle);
  cache.clear();
  ensure(cache.pool.totalPages === 0, `the cleared cache keeps ${cache.pool.totalPages} pages`);
  ensure(pool.totalPages === 0, `the emptied pool keeps ${pool.totalPages} pages`);
  let pages = 0;
  while (pool.tryMalloc(pool.pageSize) !== undefined) pages++;
  ensure(pages * pool.pageSize === pool.capacity, `only ${pages} pages of the emptied pool can be allocated`);
}
