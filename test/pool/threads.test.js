import { expect, test } from 'vitest';
import { Pool } from 'zsmalloc';
import { startCompactor } from 'zsmalloc/compactor';
import { bytesOf, MiB, same, SEED, sharedWords, spawn, until } from '../support/helpers.js';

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
  expect([objCached <= 4096 / 32, objUsed, freeable]).toEqual([true, 0, 0]);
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
