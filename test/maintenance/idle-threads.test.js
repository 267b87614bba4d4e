import { expect, test } from 'vitest';
import { Pool } from 'zsmalloc';
import { MiB, SEED, sharedWords, spawn, until } from '../support/helpers.js';

/** Fills its cache, sleeps as a piscina worker does, and then goes on with what was taken from under it. */
function workAndSleep(lib, { buffer, seed, count, alarm }, post) {
  const pool = lib.Pool.attach(buffer);
  const draw = lib.seeded(seed);
  const work = () => {
    const handles = Array.from({ length: count }, () => pool.tryMalloc(1 + draw(draw(2) ? 64 : 4096))).filter(Boolean);
    for (const handle of handles) pool.write(handle, lib.bytesOf(handle, pool.sizeOf(handle)));
    return handles.every(
      (handle) => [lib.same(pool.read(handle), lib.bytesOf(handle, pool.sizeOf(handle))), pool.free(handle)][0],
    );
  };
  post(work());
  Atomics.wait(alarm, 0, 0);
  return work();
}

test.each([
  [4, 16],
  [64, 24],
])(`a pool of %i MiB stays usable beside %i idle threads (SEED=${SEED})`, async (mib, threads) => {
  const pool = Pool.create({ capacity: mib * MiB });
  const alarm = sharedWords(1);
  const workers = Array.from({ length: threads }, (_, i) =>
    spawn(workAndSleep, { buffer: pool.buffer, seed: SEED + i, count: mib * 30, alarm }),
  );
  await Promise.all(workers.map((worker) => worker.next()));
  for (const size of [32, 4096]) {
    const handles = [];
    for (let handle; (handle = pool.tryMalloc(size)) !== undefined;) handles.push(handle);
    expect((handles.length * size) / pool.capacity).toBeGreaterThanOrEqual(size === 32 ? 0.95 : 1);
    for (const handle of handles) pool.free(handle);
  }
  pool.check();
  Atomics.store(alarm, 0, 1);
  Atomics.notify(alarm, 0);
  expect(await Promise.all(workers.map((worker) => worker.result))).not.toContain(false);
  pool.check();
});

test('what another thread frees in a full pool can be had at once', async () => {
  const pool = Pool.create({ capacity: 16 * MiB });
  const [first] = Array.from({ length: 4096 }, () => pool.malloc(4096));
  const steps = sharedWords(1);
  const freeOne = (lib, data, post) => {
    const own = lib.Pool.attach(data.buffer);
    post();
    while (Atomics.load(data.steps, 0) === 0);
    own.free(data.first);
    Atomics.store(data.steps, 0, 2);
    Atomics.wait(data.steps, 0, 2);
  };
  await spawn(freeOne, { buffer: pool.buffer, first, steps }).next();
  expect(pool.tryMalloc(4096)).toBeUndefined();
  for (Atomics.store(steps, 0, 1); Atomics.load(steps, 0) !== 2;);
  expect(pool.tryMalloc(4096)).toBeDefined();
});

test("two threads in need both get what an idle thread's cache holds", async () => {
  const [rounds, pages] = [40, 272];
  const pool = Pool.create({ capacity: 512 * MiB, maxObjectSize: 2 * MiB });
  const fillers = Array.from({ length: 256 }, () => pool.malloc(2 * MiB));
  pool.free(fillers.pop());
  pool.free(fillers.pop());
  // The search for cached slots passes these many handles first, so the other thread arrives while it lasts.
  const small = Array.from({ length: (1024 - 563) * 128 }, () => pool.malloc(32));
  const [ROUND, DONE, FREED] = [0, 1, 2];
  const steps = sharedWords(3);
  const ask = (lib, data) => {
    const own = lib.Pool.attach(data.buffer);
    let refusals = 0;
    for (let round = 1; round <= data.rounds; round++) {
      while (Atomics.load(data.steps, 0) < round);
      const handle = own.tryMalloc(data.pages * 4096);
      for (Atomics.add(data.steps, 1, 1); Atomics.load(data.steps, 1) < 2 * round;);
      if (handle === undefined) refusals++;
      else own.free(handle);
      Atomics.add(data.steps, 2, 1);
    }
    return refusals;
  };
  const askers = [1, 2].map(() => spawn(ask, { buffer: pool.buffer, steps, rounds, pages }));
  for (let round = 1; round <= rounds; round++) {
    // Calls lower the alert under which nobody caches. Then one freed slot of each of many classes stays cached.
    for (let i = 0; i < 3000; i++) pool.has(small[0]);
    for (let size = 48; size < 1400; size += 16) pool.free(pool.malloc(size));
    Atomics.store(steps, ROUND, round);
    await until(() => Atomics.load(steps, FREED) === 2 * round && steps[DONE] === 2 * round, 'both have asked');
  }
  expect(await Promise.all(askers.map((worker) => worker.result))).toEqual([0, 0]);
  pool.check();
});
