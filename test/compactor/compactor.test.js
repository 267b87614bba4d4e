import { Worker } from 'node:worker_threads';
import { describe, expect, test, vi } from 'vitest';
import { Pool } from 'zsmalloc';
import { startCompactor } from 'zsmalloc/compactor';
import { fragment, inProcess, MiB, same, sharedWords, spawn, until, urlOf } from '../support/helpers.js';
import * as internals from '../support/internals.js';

describe('the compactor', () => {
  test("starts by itself at its threshold, without this thread's event loop, and then sleeps", async () => {
    const pool = Pool.create({ capacity: 16 * MiB });
    const compactor = await startCompactor(pool);
    const model = fragment(pool, 8000, 512, 4);
    const timedWait = (ms) => Atomics.wait(sharedWords(1), 0, 0, ms);
    for (let waits = 0; pool.totalPages > 280 && waits < 6000; waits++) timedWait(10);
    expect(pool.totalPages).toBeLessThanOrEqual(280);
    await compactor.compactNow();
    const stats = await compactor.stats();
    expect(stats.pagesFreed).toBe(pool.stats().pagesCompacted);
    expect(Math.min(stats.objectsMoved, stats.longestLockHoldMs)).toBeGreaterThan(0);
    // A cache that is left full is no reason to wake.
    pool.free(pool.malloc(3000));
    timedWait(400);
    expect(await compactor.stats()).toEqual(stats);
    expect([...model].every(([handle, bytes]) => same(pool.read(handle), bytes))).toBe(true);
    await compactor[Symbol.asyncDispose]();
    await compactor.stop();
    await expect(compactor.stats()).rejects.toMatchObject({ code: 'ERR_ZS_CLOSED' });
    expect(pool.stats().threads).toBe(1);
  });

  test('keeps the process alive under an awaited call, and not otherwise', () => {
    const { status, stdout } = inProcess(async ({ Pool, startCompactor, fragment }) => {
      const pool = Pool.create({ capacity: 2 ** 24 });
      const compactor = await startCompactor(pool, { threshold: 1 });
      fragment(pool, 1600, 512);
      pool.stats();
      console.log(String(await compactor.compactNow()));
    });
    expect([status, stdout]).toEqual([0, '100\n']);
  });

  test('rejects its pending calls when its worker dies, and the pool goes on', async () => {
    const { heapOf, Pool, startCompactor } = internals;
    const pool = Pool.create({ capacity: MiB, lockTimeoutMs: 60_000 });
    const worker = new Worker(new URL(urlOf('dist/lib/compactor-worker.js')));
    const compactor = await startCompactor(pool, { threshold: 1, worker });
    fragment(pool, 64, 512);
    pool.stats();
    // With this thread named in the class's lock, the pass cannot finish.
    const heap = heapOf(pool);
    Atomics.store(heap.words, heap.classRecord(heap.classOfSize(512)), heap.id);
    const outcome = compactor.compactNow().catch((error) => error.code);
    await worker.terminate();
    expect(await outcome).toBe('ERR_ZS_CLOSED');
    await compactor.stop();
    expect([pool.recover(), pool.compact()]).toEqual([1, 4]);
  });

  test('cleans up after a dead thread by itself', async () => {
    const pool = Pool.create({ capacity: 16 * MiB });
    const compactor = await startCompactor(pool);
    await spawn(({ Pool }, buffer) => Pool.attach(buffer).free(Pool.attach(buffer).malloc(100)), pool.buffer).result;
    await until(() => pool.totalPages === 0, 'its cached slots are back');
    expect(pool.stats().objects).toBe(0);
    pool.destroy();
    await expect(compactor.compactNow()).rejects.toMatchObject({ code: 'ERR_ZS_CLOSED' });
    await compactor.stop();
  });

  test('gives up on a worker that fails to load or runs something else', async () => {
    const pool = Pool.create({ capacity: MiB });
    await expect(startCompactor(pool, { worker: new Worker('./missing.js') })).rejects.toThrow(
      /Cannot find module.*must run/s,
    );
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    const started = startCompactor(pool, { worker: new Worker('setInterval(() => {}, 1000)', { eval: true }) });
    vi.runAllTimers();
    vi.useRealTimers();
    await expect(started).rejects.toThrow('no answer');
  });

  test('reports bad arguments, and a pool with no thread slot left, by their codes', async () => {
    const pool = Pool.create({ capacity: MiB, maxThreads: 1 });
    const codeFor = (...args) => startCompactor(...args).catch((error) => error.code);
    for (const args of [[{}], [pool, { threshold: 2 }], [pool, { every: 1 }], [pool, { worker: {} }]]) {
      expect(await codeFor(...args)).toBe('ERR_ZS_INVALID_ARGUMENT');
    }
    expect(await codeFor(pool)).toBe('ERR_ZS_TOO_MANY_THREADS');
  });
});
