import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Pool } from 'zsmalloc';
import { SharedCache } from 'zsmalloc/cache';
import { Channel } from 'zsmalloc/channel';
import { startCompactor } from 'zsmalloc/compactor';
import { releaseDisused } from '../../dist/src/maintenance/release.js';
import * as internals from '../support/internals.js';
import { Header } from '../../src/layout/words.ts';
import { bytesOf, fragment, inProcess, MiB, same, seeded, until } from '../support/helpers.js';

async function start(pool, options) {
  const compactor = await startCompactor(pool, { releaseMemory: true, ...options });
  onTestFinished(() => compactor.stop());
  return compactor;
}

test('the option is checked, is off by default, and is harmless where there is no means', async () => {
  const pool = Pool.create({ capacity: MiB });
  await expect(start(pool, { releaseMemory: 1 })).rejects.toMatchObject({ code: 'ERR_ZS_INVALID_ARGUMENT' });
  const plain = await start(pool, { releaseMemory: undefined });
  expect([plain.releasesMemory, (await plain.stats()).bytesReleased]).toEqual([false, 0]);
  expect((await start(pool)).releasesMemory).toBe(process.platform === 'linux');
});

describe.runIf(process.platform === 'linux')('on Linux', () => {
  test('resident memory falls by itself to near the live bytes', () => {
    const { stdout, stderr } = inProcess(async ({ Pool: Own, startCompactor: begin, seeded: seed, bytesOf: noise }) => {
      const pool = Own.create({ capacity: 2 ** 29 });
      const compactor = await begin(pool, { releaseMemory: true });
      const [draw, source, handles] = [seed(1), noise(1, 2600), new Float64Array(200_000).fill(1)];
      const views = Array.from({ length: 2401 }, (_, i) => source.subarray(0, 200 + i));
      const before = process.memoryUsage.rss();
      for (let i = 0; i < handles.length; i++) handles[i] = pool.put(views[draw(2401)]);
      for (let i = 0; i < handles.length; i++) if (draw(4) !== 0) pool.free(handles[i]);
      const { bytesStored } = pool.stats();
      while (process.memoryUsage.rss() - before > 1.35 * bytesStored)
        await new Promise((resolve) => setTimeout(resolve, 50));
      const isIntact = (handle) =>
        pool.withMapped(handle, 'ro', (view) => Buffer.compare(view, views[view.length - 200]) === 0);
      pool.check();
      console.log([...pool.handles()].every(isIntact), (await compactor.stats()).bytesReleased > 2.5 * bytesStored);
    });
    expect(stdout + stderr).toBe('true true\n');
  });

  test('compactNow releases at once, around pinned and large objects, and the pages can be used again', async () => {
    const pool = Pool.create({ capacity: 64 * MiB, maxObjectSize: MiB });
    const model = new Map([...fragment(pool, 8000, 3000, 8), ...fragment(pool, 40, 300_000, 4)]);
    const pinned = [...model.keys()][900];
    const view = pool.map(pinned, 'ro');
    const compactor = await start(pool, { threshold: 1 });
    await compactor.compactNow();
    const { bytesReleased } = await compactor.stats();
    expect(bytesReleased).toBeGreaterThan(27 * MiB);
    await compactor.compactNow();
    expect((await compactor.stats()).bytesReleased).toBeLessThan(bytesReleased + MiB / 4);
    for (const entry of fragment(pool, 8000, 2000)) model.set(...entry);
    expect(same(view, model.get(pinned)) && [...model].every(([handle, bytes]) => same(pool.read(handle), bytes))).toBe(
      true,
    );
    pool.check();
  });

  test('a pool that empties and fills several times a second releases nothing until it rests', async () => {
    const pool = Pool.create({ capacity: 32 * MiB });
    const compactor = await start(pool);
    const draw = seeded(1);
    const ticks = new Int32Array(pool.buffer, 0, 32);
    // By the compactor's own clock, so that a slow machine is no reason to fail.
    for (let [round, released] = [0, 0]; round < 60; round++) {
      const first = ticks[Header.Tick];
      for (const handle of Array.from({ length: 8000 }, () => pool.malloc(1 + draw(2000)))) pool.free(handle);
      await sleep(20);
      const { bytesReleased } = await compactor.stats();
      if (ticks[Header.Tick] - first < 2) expect(bytesReleased).toBe(released);
      released = bytesReleased;
    }
    await until(async () => (await compactor.stats()).bytesReleased > 6 * MiB, 'the idle pool has shrunk');
  });

  test('pages that the system refuses are not counted, and are tried again', () => {
    const pool = internals.Pool.create({ capacity: MiB });
    const heap = internals.heapOf(pool);
    for (const handle of Array.from({ length: 100 }, () => pool.malloc(4096))) pool.free(handle);
    // A refill may have taken a few more pages than the objects needed.
    const { pagesUsedMax } = pool.stats();
    expect(pagesUsedMax).toBeGreaterThanOrEqual(100);
    const release = (discard) => releaseDisused(heap, { pageSize: 4096, discard }, Infinity);
    const accept = (_, length) => length;
    expect([release(() => -1), release(accept), release(accept)]).toEqual([0, pagesUsedMax * 4096, 0]);
    pool.check();
  });

  test('it serves a cache and a channel', async () => {
    const [cache, channel] = [SharedCache, Channel].map((Kind) => Kind.create({ capacity: 16 * MiB }));
    for (let i = 0; i < 4000; i++) channel.sendSync(cache.set(`${i}`, bytesOf(i, 2000)).get(`${i}`));
    for (let i = 0; i < 3900; i++) expect(cache.delete(`${i}`) && channel.tryReceive().length).toBe(2000);
    for (const { pool } of [cache, channel]) {
      const compactor = await start(pool);
      await compactor.compactNow();
      expect((await compactor.stats()).bytesReleased).toBeGreaterThan(7 * MiB);
    }
    for (let i = 3900; i < 4000; i++)
      expect([cache.get(`${i}`), channel.tryReceive()].every((bytes) => same(bytes, bytesOf(i, 2000)))).toBe(true);
  });
});
