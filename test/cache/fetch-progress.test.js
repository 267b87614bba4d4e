import { getEventListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import { bytesOf, inProcess, MiB, same, sharedWords, spawn, until } from '../support/helpers.js';

const create = (options) => SharedCache.create({ capacity: MiB, ...options });
const range = (length, make) => Array.from({ length }, (_, i) => make(i));
const never = () => new Promise(() => {});

/** Starts a fetch whose load ends when the test calls `finish`, which returns the fetch's promise. */
function begin(view, key) {
  let resolve;
  const result = view.fetch(key, () => new Promise((given) => (resolve = given)));
  return { finish: (value) => (resolve(value), result) };
}

describe('fairness', () => {
  test.each(['gives nothing', 'rejects', 'is aborted', 'is deleted'])(
    'a caller waits for one load of a thread that loops, when each %s',
    async (how) => {
      const cache = create();
      // Each load ends only when the test says so, and the second never does.
      const work = async (lib, { buffer, ending }, post) => {
        const { parentPort } = process.getBuiltinModule('node:worker_threads');
        const view = lib.SharedCache.attach(buffer).namespace('');
        for (;;) {
          const controller = new AbortController();
          const load = async () => {
            await new Promise((resolve) => (parentPort.once('message', resolve), post()));
            if (ending === 'rejects') throw new Error('no database');
            if (ending === 'is aborted') controller.abort();
            return ending === 'is deleted' ? view.delete('k') : undefined;
          };
          await view.fetch('k', load, { signal: controller.signal }).catch(() => {});
        }
      };
      const worker = spawn(work, { buffer: cache.buffer, ending: how });
      await worker.next();
      const { misses } = cache.stats();
      const mine = cache.namespace('').fetch('k', () => 'mine');
      worker.postMessage(0);
      // This thread does not look again until the other has claimed the key anew.
      while (cache.stats().misses === misses);
      expect([await mine, cache.getString('k')]).toEqual(['mine', '"mine"']);
    },
  );

  /** Has three threads wait for key `k`. Their loads count themselves, and end when `words[1]` is set. */
  async function threeWaiters(cache) {
    const words = sharedWords(2);
    const work = (lib, { buffer, shared }, post) => {
      const load = async () => {
        Atomics.add(shared, 0, 1);
        while (Atomics.load(shared, 1) === 0) await new Promise((resolve) => setTimeout(resolve, 2));
        return 'loaded';
      };
      const result = lib.SharedCache.attach(buffer).namespace('').fetch('k', load);
      post();
      return result;
    };
    const workers = range(3, () => spawn(work, { buffer: cache.buffer, shared: words }));
    await Promise.all(workers.map((worker) => worker.next()));
    return { words, finish: () => (Atomics.store(words, 1, 1), Promise.all(workers.map(({ result }) => result))) };
  }

  test.each([
    ['delete', (cache) => cache.delete('k')],
    ['clear', (cache) => cache.clear()],
  ])('after a fruitless load all waiters load at once, and a %s wins over them all', async (_, change) => {
    const cache = create();
    const first = begin(cache.namespace(''), 'k');
    const { words, finish } = await threeWaiters(cache);
    await first.finish(undefined);
    await until(() => Atomics.load(words, 0) === 3, 'three loads');
    change(cache);
    expect([await finish(), cache.has('k')]).toEqual([Array(3).fill('loaded'), false]);
  });

  test('one of the waiters takes over from a loader that is killed', async () => {
    const cache = create();
    const work = (lib, buffer, post) =>
      lib.SharedCache.attach(buffer)
        .namespace('')
        .fetch('k', () => new Promise(() => (setInterval(() => {}, 1000), post())));
    const loader = spawn(work, cache.buffer);
    cache.pool.watch(loader);
    await loader.next();
    const { words, finish } = await threeWaiters(cache);
    await loader.terminate();
    await until(() => Atomics.load(words, 0) > 0, 'a load');
    await sleep(250);
    expect([await finish(), words[0]]).toEqual([Array(3).fill('loaded'), 1]);
  });

  test.each([
    ['hits', () => 1],
    ['gives nothing', () => undefined],
    ['rejects', () => Promise.reject(new Error('no database'))],
  ])('a loop of fetches that %s lets timers run', async (_, load) => {
    const view = create().namespace('');
    const timer = AbortSignal.timeout(1);
    for (const end = Date.now() + 10_000; !timer.aborted && Date.now() < end;)
      await view.fetch('k', load).catch(() => {});
    expect(timer.aborted).toBe(true);
  });
});

describe.each(['evict', 'throw'])('with whenFull: %s', (whenFull) => {
  test('loads in progress take no room from entries', async () => {
    const cache = create({ maxEntries: 1000, whenFull });
    const view = cache.namespace('');
    for (let i = 0; i < 500; i++) view.set(`old ${i}`, i);
    const loads = range(5000, (i) => begin(view, `${i}`));
    for (let i = 0; i < 500; i++) view.set(`new ${i}`, i);
    expect(new Set(await Promise.all(loads.map(({ finish }) => finish(undefined))))).toEqual(new Set([undefined]));
    expect(cache.stats()).toMatchObject({ entries: 1000, evictions: 0, misses: 5000 });
    cache.check();
  });

  const LARGE = bytesOf(1, 600_000);
  const WINNERS = {
    set: (view) => view.set('k', LARGE),
    delete: (view) => view.delete('k'),
    clear: (view) => view.clear(),
  };

  test.each(Object.keys(WINNERS))('a result that has lost to a %s changes nothing', async (winner) => {
    for (const result of [bytesOf(2, 900_000), bytesOf(2, 2 * MiB)]) {
      const cache = create({ whenFull }).set('other', bytesOf(3, 300_000));
      const view = cache.namespace('v:', { encoding: 'bytes' });
      const load = begin(view, 'k');
      WINNERS[winner](view);
      expect(same(await load.finish(result), result)).toBe(true);
      view.set('k', bytesOf(4, 10));
      let runs = 0;
      view.update('k', () => (runs++ === 0 ? (WINNERS[winner](view), result) : undefined));
      expect([runs, cache.stats().evictions, [...cache.keys()]]).toEqual([2, 0, ['other']]);
    }
  });
});

test('with more loads than markers, each is still shared in its thread, stored, and overtaken by a change', async () => {
  const cache = create({ maxEntries: 1000 });
  const [kept, cleared, deleted] = ['kept:', 'cleared:', 'deleted:'].map((prefix) => cache.namespace(prefix));
  for (let i = 0; i < 3000; i++) void kept.fetch(`filler ${i}`, never);
  const lost = range(100, (i) => [begin(cleared, `${i}`), begin(deleted, `${i}`)]).flat();
  for (let i = 0; i < 100; i++) deleted.delete(`${i}`);
  const loads = range(100, (i) => begin(kept, `${i}`));
  cleared.clear();
  const joined = range(100, (i) => kept.fetch(`${i}`, () => 'twice'));
  await Promise.all([...lost, ...loads].map(({ finish }) => finish('once')));
  expect([new Set(await Promise.all(joined)), cache.size, [...kept.keys()].length]).toEqual([
    new Set(['once']),
    100,
    100,
  ]);
});

test.each([
  [200, true],
  [300, false],
])('a load outlasts %i deletions of other prefixes: %s', async (count, isStored) => {
  const cache = create();
  const [other, own] = ['other', 'ö€ own'].map((key) => begin(cache.namespace(''), key));
  cache.deletePrefix('ö');
  for (let i = 0; i < count; i++) cache.deletePrefix(`other${i}`);
  expect([await other.finish(1), await own.finish(2), [...cache.keys()]]).toEqual([1, 2, isStored ? ['other'] : []]);
});

describe('cancellation', () => {
  test('callers that abort leave nothing behind', () => {
    const { stdout, stderr } = inProcess(
      async ({ SharedCache: Cache }) => {
        const view = Cache.create({ capacity: 2 ** 20 }).namespace('');
        let finish;
        const first = view.fetch('k', () => new Promise((resolve) => (finish = resolve)));
        const before = (globalThis.gc(), process.memoryUsage().heapUsed);
        for (let i = 0; i < 50_000; i++) {
          const controller = new AbortController();
          const call = view.fetch('k', finish, { signal: controller.signal }).catch(() => {});
          controller.abort('why');
          await call;
        }
        const growth = (globalThis.gc(), process.memoryUsage().heapUsed) - before;
        finish('done');
        console.log(await first, growth < 2 ** 22);
      },
      ['--expose-gc'],
    );
    expect(stdout + stderr).toBe('done true\n');
  });

  test('fetches share one listener on a signal, and remove it', async () => {
    const view = create().namespace('');
    const { signal } = new AbortController();
    const calls = range(40, (i) => view.fetch(`${i % 20}`, () => i, { signal }));
    expect(getEventListeners(signal, 'abort')).toHaveLength(1);
    await Promise.all(calls);
    expect(getEventListeners(signal, 'abort')).toHaveLength(0);
  });

  test("detach ends a wait for another SharedCache's load, and destroy ends all", async () => {
    const cache = create();
    const [second, third] = range(2, () => SharedCache.attach(cache.buffer));
    const [first, joined] = [cache, second].map((one) =>
      one
        .namespace('')
        .fetch('k', never)
        .catch(({ code }) => code),
    );
    second.detach();
    expect(await joined).toBe('ERR_ZS_CLOSED');
    third.destroy();
    expect(await first).toBe('ERR_ZS_CLOSED');
  });

  test("a process exits once its waits for another thread's load have ended", () => {
    const { stdout, stderr, status } = inProcess(async ({ SharedCache: Cache }) => {
      const { Worker } = process.getBuiltinModule('node:worker_threads');
      const cache = Cache.create({ capacity: 2 ** 20 });
      const source = `import('zsmalloc/cache').then(({ SharedCache }) => {
        const { parentPort, workerData } = require('node:worker_threads');
        const load = () => new Promise((resolve) => parentPort.once('message', resolve).postMessage(0));
        SharedCache.attach(workerData).namespace('').fetch('k', load);
      })`;
      const worker = new Worker(source, { eval: true, workerData: cache.buffer, execArgv: [] });
      await new Promise((resolve) => worker.once('message', resolve));
      worker.unref();
      const wait = (one, signal) =>
        one
          .namespace('')
          .fetch('k', () => 1, { signal })
          .catch(({ name, code }) => code ?? name);
      const second = Cache.attach(cache.buffer);
      const waits = [wait(second), wait(cache, AbortSignal.timeout(20))];
      second.detach();
      console.log(...(await Promise.all(waits)));
    });
    expect([stdout + stderr, status]).toEqual(['ERR_ZS_CLOSED 23\n', 0]);
  });
});
