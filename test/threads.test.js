import { Worker } from 'node:worker_threads';
import { describe, expect, test, vi } from 'vitest';
import { Pool } from 'zsmalloc';
import { startCompactor } from 'zsmalloc/compactor';
import { bytesOf, fragment, inProcess, MiB, same, SEED, sharedWords, spawn, until, urlOf } from './support/helpers.js';
import * as internals from './support/internals.js';

test(`four workers trade self-checking objects while the compactor moves them (SEED=${SEED})`, async () => {
  const pool = Pool.create({ capacity: 64 * MiB });
  const shelf = new BigInt64Array(new SharedArrayBuffer(8 * 4000));
  const signals = sharedWords(2);
  const trade = ({ Pool, bytesOf, same, seeded }, { buffer, shelf, signals, seed }) => {
    const pool = Pool.attach(buffer);
    const draw = seeded(seed);
    while (Atomics.load(signals, 0) === 0) {
      // The sizes drift, which leaves holes behind.
      const size = 1 + (((Atomics.add(signals, 1, 1) >> 12) * 700 + draw(200)) % 4096);
      const mine = pool.malloc(size);
      pool.write(mine, bytesOf(mine, size));
      const theirs = Number(Atomics.exchange(shelf, draw(shelf.length), BigInt(mine)));
      if (theirs === 0) continue;
      if (!pool.withMapped(theirs, 'ro', (view) => same(view, bytesOf(theirs, view.length))))
        throw new Error('damaged');
      pool.free(theirs);
    }
    pool.detach();
  };
  const compactor = await startCompactor(pool, { threshold: 0 });
  const workers = [0, 1, 2, 3].map((i) => spawn(trade, { buffer: pool.buffer, shelf, signals, seed: SEED + i }));
  const finished = Promise.all(workers.map((worker) => worker.result));
  const hasMoved = async () => (pool.check(), (await compactor.stats()).objectsMoved > 3000 && signals[1] > 100_000);
  await Promise.race([finished, until(hasMoved, 'the compactor has moved objects')]);
  Atomics.store(signals, 0, 1);
  await finished;
  await compactor.stop();
  for (const handle of [...shelf].map(Number).filter(Boolean)) {
    expect(same(pool.read(handle), bytesOf(handle, pool.sizeOf(handle)))).toBe(true);
    pool.free(handle);
  }
  expect(pool.stats()).toMatchObject({ threads: 1, objects: 0, pagesUsed: 0 });
  pool.check();
});

test('threads write disjoint ranges of one object at once', async () => {
  const pool = Pool.create({ capacity: MiB });
  const handle = pool.calloc(3003);
  const writeThird = ({ Pool, bytesOf, same }, { buffer, handle, i }) => {
    const pool = Pool.attach(buffer);
    const target = new Uint8Array(1001);
    for (let round = 0; round < 5000; round++) {
      pool.write(handle, bytesOf(round + i, 1001), i * 1001);
      pool.readInto(handle, target, i * 1001);
      if (!same(target, bytesOf(round + i, 1001))) return false;
    }
    return true;
  };
  const results = [0, 1, 2].map((i) => spawn(writeThird, { buffer: pool.buffer, handle, i }).result);
  expect(await Promise.all(results)).toEqual([true, true, true]);
});

test("an idle thread's cache is small, is counted, and is given back once pages run low", async () => {
  const pool = Pool.create({ capacity: 16 * MiB });
  const go = sharedWords(1);
  const hoard = ({ Pool }, { buffer, go }, post) => {
    const pool = Pool.attach(buffer);
    for (const handle of Array.from({ length: 500 }, () => pool.malloc(4096))) pool.free(handle);
    post();
    Atomics.wait(go, 0, 0);
    pool.has(0);
    post();
    Atomics.wait(go, 0, 1);
  };
  const worker = spawn(hoard, { buffer: pool.buffer, go });
  await worker.next();
  const { objCached, objUsed, freeable } = pool.stats().classes.at(-1);
  expect(objCached).toBeGreaterThan(0);
  expect([objCached <= 4096 / 256, objUsed, freeable]).toEqual([true, 0, 0]);
  while (pool.tryMalloc(4096));
  Atomics.store(go, 0, 1);
  Atomics.notify(go, 0);
  await worker.next();
  while (pool.tryMalloc(4096));
  expect(pool.stats().objects).toBe(4096);
});

test('a thread too many is refused, and destroy reaches every thread', async () => {
  const pool = Pool.create({ capacity: MiB, maxThreads: 2 });
  const work = ({ Pool, codeOf }, buffer, post) =>
    codeOf(() => {
      const pool = Pool.attach(buffer);
      for (post(); ;) pool.free(pool.malloc(8));
    });
  const first = spawn(work, pool.buffer);
  await first.next();
  expect(await spawn(work, pool.buffer).result).toBe('ERR_ZS_TOO_MANY_THREADS');
  pool.destroy();
  expect(await first.result).toBe('ERR_ZS_CLOSED');
});

describe('the compactor', () => {
  test("starts by itself at its threshold, without this thread's event loop, and then sleeps", async () => {
    const pool = Pool.create({ capacity: 16 * MiB });
    const compactor = await startCompactor(pool);
    const model = fragment(pool, 8000, 512, 4);
    const nap = (ms) => Atomics.wait(sharedWords(1), 0, 0, ms);
    for (let naps = 0; pool.totalPages > 280 && naps < 6000; naps++) nap(10);
    expect(pool.totalPages).toBeLessThanOrEqual(280);
    await compactor.compactNow();
    const stats = await compactor.stats();
    expect(stats.pagesFreed).toBe(pool.stats().pagesCompacted);
    expect(Math.min(stats.objectsMoved, stats.longestLockHoldMs)).toBeGreaterThan(0);
    // A cache that is left full is no reason to wake.
    pool.free(pool.malloc(3000));
    nap(400);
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
