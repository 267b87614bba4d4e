/** What must hold between the rounds of a stress test, when no other thread is at work. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { SharedCache } from '../../cache/index.js';
import type { Channel } from '../../channel/index.js';
import type { ClassStats, Handle, Pool, PoolStats } from '../../index.js';
import { verifyObject } from './churn.js';
import { verifyValue } from './patterns.js';
import { auditLedger, type Ledger } from './relay.js';

export interface Subjects {
  readonly pool: Pool;
  readonly cache: SharedCache;
  readonly channel: Channel;
  readonly ledger: Ledger;
  readonly shelf: BigInt64Array;
}

function demand(holds: boolean, fault: string): void {
  if (!holds) throw new Error(fault);
}

/** Waits until the killed threads have really stopped, and cleans up after them. */
async function settle({ pool, cache, channel }: Subjects): Promise<void> {
  const deadline = performance.now() + 20_000;
  for (;;) {
    const isAlone = [pool, cache.pool, channel.pool].every((each: Pool): boolean => each.stats().threads === 1);
    pool.recover();
    cache.recover();
    channel.recover();
    if (isAlone) return;
    demand(performance.now() < deadline, 'a killed thread was not found dead within 20 s');
    await sleep(2);
  }
}

/** Checks all that is stored, and returns the pool's figures after compaction. */
export async function audit(subjects: Subjects, kills: number): Promise<PoolStats> {
  const { pool, cache, shelf } = subjects;
  await settle(subjects);
  pool.check();
  cache.check();
  auditLedger(subjects.channel, subjects.ledger, kills);
  const shelved = new Set([...shelf].map(Number).filter((handle: number): boolean => handle !== 0) as Handle[]);
  // A worker has at most one object in hand, and that stays allocated when it is killed.
  const strays = [...pool.handles()].filter((handle: Handle): boolean => !shelved.has(handle));
  demand(strays.length <= kills, `${strays.length} objects have no owner after ${kills} kills`);
  for (const handle of strays) pool.free(handle);
  pool.compact();
  for (const handle of shelved) verifyObject(pool, handle);
  for (const key of cache.keys()) {
    const value = cache.get(key);
    if (value !== undefined) verifyValue(Number(key), value);
  }
  const stats = pool.stats();
  demand(stats.objects === shelved.size, `${stats.objects} objects are live, and ${shelved.size} should be`);
  demand(stats.freeablePages === 0, `${stats.freeablePages} pages are freeable after compaction: a pin has leaked`);
  const held = stats.classes.reduce((sum: number, row: ClassStats): number => sum + row.objUsed + row.objCached, 0);
  demand(held === shelved.size, `${held - shelved.size} slots have leaked`);
  return stats;
}

/** Frees everything, and shows that all the memory came back. */
export async function auditEmptied({ pool, cache, shelf }: Subjects): Promise<void> {
  await cache.load([...cache.dump()]);
  for (const [key, value] of cache) verifyValue(Number(key), value);
  for (const handle of shelf) if (handle !== 0n) pool.free(Number(handle) as Handle);
  cache.clear();
  demand(cache.pool.totalPages === 0, `the cleared cache keeps ${cache.pool.totalPages} pages`);
  demand(pool.totalPages === 0, `the emptied pool keeps ${pool.totalPages} pages`);
  let pages = 0;
  while (pool.tryMalloc(pool.pageSize) !== undefined) pages++;
  demand(pages * pool.pageSize === pool.capacity, `only ${pages} pages of the emptied pool can be allocated`);
}
