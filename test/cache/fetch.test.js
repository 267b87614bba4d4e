import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import { bytesOf, inProcess, MiB, sharedWords, spawn } from '../support/helpers.js';

function create(options, viewOptions) {
  const cache = SharedCache.create({ capacity: MiB, ...options });
  return { cache, view: cache.namespace('v:', viewOptions) };
}

/** A load that ends when the test says so. */
function gate() {
  const load = vi.fn(() => new Promise((resolve, reject) => Object.assign(load, { resolve, reject })));
  return load;
}

const failure = (promise) =>
  promise.then(
    () => 'no error',
    (error) => error.code ?? error,
  );

/** Fetches in another thread, whose load posts and then does as `how` says. */
function fetchElsewhere(cache, how) {
  const work = (lib, { buffer, outcome }, post) => {
    const load = () => (post(), outcome === 'hangs' ? new Promise(() => setInterval(() => {}, 1000)) : outcome);
    const result = lib.SharedCache.attach(buffer).namespace('v:').fetch('k', load);
    if (outcome !== 'hangs') post();
    return result;
  };
  const worker = spawn(work, { buffer: cache.buffer, outcome: how });
  cache.pool.watch(worker);
  return worker;
}

test('a stampede across threads loads each key once, and misses once', async () => {
  const { cache } = create();
  const loads = sharedWords(21);
  const work = async (lib, { buffer, counts }) => {
    const view = lib.SharedCache.attach(buffer).namespace('v:');
    for (Atomics.add(counts, 20, 1); Atomics.load(counts, 20) < 4;);
    const load = (key) => (Atomics.add(counts, key, 1), new Promise((resolve) => setTimeout(resolve, 20, { key })));
    const values = await Promise.all(Array.from({ length: 200 }, (_, i) => view.fetch(`${i % 20}`, load)));
    return values.every(({ key }, i) => key === `${i % 20}`) && new Set(values).size === 200;
  };
  expect(
    await Promise.all([1, 2, 3, 4].map(() => spawn(work, { buffer: cache.buffer, counts: loads }).result)),
  ).not.toContain(false);
  expect([...loads.subarray(0, 20)]).toEqual(Array(20).fill(1));
  expect(cache.stats()).toMatchObject({ entries: 20, misses: 20, hits: 780 });
  cache.check();
});

test('a load in progress is no entry, and eviction does not lose it', async () => {
  const { cache, view } = create({ maxEntries: 3 }, { localEntries: 1 });
  const load = gate();
  const first = view.fetch('k', load, { ttlMs: 60_000 });
  expect([
    cache.size,
    [...cache.keys()],
    view.has('k'),
    view.get('k'),
    await create().cache.load(cache.dump()),
  ]).toEqual([0, [], false, undefined, 0]);
  for (let i = 0; i < 100; i++) cache.set(`${i}`, bytesOf(i, i * 5000));
  cache.check();
  const second = view.fetch('k', load);
  load.resolve({ at: new Date(0) });
  expect([await first, load.mock.calls]).toEqual([{ at: '1970-01-01T00:00:00.000Z' }, [['k']]]);
  expect(await second).toBe(await first);
  expect(cache.remainingTtlMs('v:k')).toBeLessThanOrEqual(60_000);
});

test("a waiter runs its own load when the loader's thread is killed", async () => {
  const { cache, view } = create();
  const loader = fetchElsewhere(cache, 'hangs');
  await loader.next();
  const load = vi.fn(() => 'mine');
  const waiting = [view.fetch('k', load), view.fetch('k', load)];
  await sleep(50);
  expect(load).not.toHaveBeenCalled();
  await loader.terminate();
  expect([await Promise.all(waiting), load.mock.calls.length]).toEqual([['mine', 'mine'], 1]);
});

test("a killed loader's claim goes at the recovery, if nobody asks for its key", async () => {
  const { cache } = create();
  const loader = fetchElsewhere(cache, 'hangs');
  await loader.next();
  await loader.terminate();
  expect([cache.recover(), cache.pool.totalPages]).toEqual([1, 0]);
});

test("a rejection reaches its own thread's callers, and another thread loads", async () => {
  const { cache, view } = create();
  const load = gate();
  const own = [view.fetch('k', load), view.fetch('k', load)].map(failure);
  const other = fetchElsewhere(cache, 'theirs');
  await other.next();
  load.reject('no database');
  expect([...(await Promise.all(own)), await other.result, view.get('k')]).toEqual([
    'no database',
    'no database',
    'theirs',
    'theirs',
  ]);
});

test('a claim that could not be removed at once is removed later', async () => {
  const { cache, view } = create();
  const load = gate();
  const own = failure(view.fetch('k', load));
  const other = fetchElsewhere(cache, 'theirs');
  await other.next();
  vi.spyOn(Atomics, 'compareExchange').mockImplementationOnce(() => expect.unreachable());
  load.reject('no database');
  expect([await own, vi.restoreAllMocks() && (await other.result)]).toEqual(['no database', 'theirs']);
});

test('a load may fetch other keys, but not its own', async () => {
  const { cache, view } = create({ maxEntries: 8 });
  const fibonacci = (n) =>
    view.fetch(`${n}`, async () => (n < 2 ? n : (await fibonacci(n - 1)) + (await fibonacci(n - 2))));
  expect(await fibonacci(20)).toBe(6765);
  expect(await failure(view.fetch('k', () => view.fetch('k', () => 1)))).toBe('ERR_ZS_INVALID_ARGUMENT');
  cache.check();
});

test('an abort ends one wait, and the last gives the load up', async () => {
  const { cache, view } = create();
  const [load, one, two] = [gate(), new AbortController(), new AbortController()];
  const calls = [failure(view.fetch('k', load, { signal: one.signal })), view.fetch('k', load)];
  one.abort('why');
  load.resolve(1);
  expect(await Promise.all([...calls, failure(view.fetch('k', load, { signal: one.signal }))])).toEqual([
    'why',
    1,
    'why',
  ]);
  view.clear();
  const alone = failure(view.fetch('k', load, { signal: two.signal }));
  two.abort('why');
  load.resolve(2);
  expect([await alone, await sleep(1), cache.pool.totalPages]).toEqual(['why', undefined, 0]);
  await fetchElsewhere(cache, 'hangs').next();
  expect(await failure(view.fetch('k', load, { signal: AbortSignal.timeout(20) }))).toBe(23);
});

test.each([
  ['set', ({ view }) => view.set('k', 'newer'), 'newer'],
  ['update', ({ view }) => view.update('k', (old = 'newer') => old), 'newer'],
  ['delete', ({ view }) => expect(view.delete('k')).toBe(false)],
  ['deletePrefix', ({ cache }) => expect(cache.deletePrefix('v')).toBe(0)],
  ['clear', ({ cache }) => cache.clear()],
])('a %s during the load wins', async (_, change, left) => {
  const { cache, view } = create();
  const [load, later] = [gate(), gate()];
  const first = view.fetch('k', load);
  change({ cache, view });
  const second = view.fetch('k', later);
  load.resolve('older');
  expect([await first, view.get('k')]).toEqual(['older', left]);
  later.resolve?.('reloaded');
  expect([await second, view.get('k')]).toEqual([left ?? 'reloaded', left ?? 'reloaded']);
  cache.check();
});

test('nothing stays behind a load that gives nothing, or what cannot be stored, or whose cache is detached', async () => {
  const { cache, view } = create();
  expect(await view.fetch('k', () => undefined)).toBeUndefined();
  const tooLarge = Buffer.from(bytesOf(1, 2 * MiB)).toString('hex');
  const calls = [
    () => view.fetch('k', () => 1n),
    () => view.fetch('k', () => tooLarge),
    () => view.fetch('k'),
    () => view.fetch('k', () => 1, { ttl: 1 }),
  ];
  const codes = [];
  for (const call of calls) codes.push((await failure(call())).slice(7));
  expect(codes).toEqual(['INVALID_ARGUMENT', 'TOO_LARGE', 'INVALID_ARGUMENT', 'INVALID_ARGUMENT']);
  const second = SharedCache.attach(cache.buffer);
  const waits = [failure(second.namespace('v:').fetch('k', gate())), view.fetch('k', () => undefined)];
  second.detach();
  expect([...(await Promise.all(waits)), cache.pool.totalPages]).toEqual(['ERR_ZS_CLOSED', undefined, 0]);
});

test('a waiter is woken by the store, and not by the end of a timed wait', () => {
  const { stdout, stderr } = inProcess(async ({ SharedCache: Cache }) => {
    const { Worker } = process.getBuiltinModule('node:worker_threads');
    const cache = Cache.create({ capacity: 2 ** 20 });
    const source = `import('zsmalloc/cache').then(({ SharedCache }) => {
      const { parentPort, workerData } = require('node:worker_threads');
      const load = () => new Promise((resolve) => parentPort.once('message', resolve).postMessage(0));
      SharedCache.attach(workerData).namespace('').fetch('k', load);
    })`;
    const worker = new Worker(source, { eval: true, workerData: cache.buffer, execArgv: [] });
    await new Promise((resolve) => worker.once('message', resolve));
    const { waitAsync } = Atomics;
    const endings = [];
    Atomics.waitAsync = (words, at, value) => {
      const wait = waitAsync(words, at, value);
      void Promise.resolve(wait.value).then((how) => endings.push(how));
      return wait;
    };
    const value = cache.namespace('').fetch('k', () => 'mine');
    worker.postMessage('theirs');
    await value;
    while (endings.length === 0) await new Promise((resolve) => setTimeout(resolve, 1));
    console.log(await value, endings[0]);
  });
  expect(stdout + stderr).toBe('theirs ok\n');
});
