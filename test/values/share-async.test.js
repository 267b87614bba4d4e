import { setTimeout as sleep } from 'node:timers/promises';
import { Piscina } from 'piscina';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { borrow, copyOf, release, share, shareAsync } from '../../dist/src/values/index.js';
import { Header } from '../../src/layout/words.ts';
import { bytesOf, fragment, hasNames, memoryFolder, MiB, same, sharedWords, urlOf } from '../support/helpers.js';
import { heapOf, Pool } from '../support/internals.js';
import { spawn } from './threads.js';

const OPTIONS = { capacity: 4 * MiB, maxObjectSize: 4 * MiB };
const large = new Uint8Array(3 * MiB);
const outcomeOf = (promise) =>
  promise.then(
    () => 'stored',
    (error) => error.code ?? error,
  );
const isPending = async (promise, ms = 30) =>
  (await Promise.race([outcomeOf(promise), sleep(ms, 'pending')])) === 'pending';
afterEach(() => vi.useRealTimers());

function fullPool() {
  const pool = Pool.create(OPTIONS);
  return { pool, blocker: share(pool, large) };
}

test('with room, the value is copied before the call returns', async () => {
  const bytes = bytesOf(1, 100);
  const promise = shareAsync(Pool.create(OPTIONS), bytes);
  bytes.fill(0);
  expect(copyOf(await promise)).toEqual(bytesOf(1, 100));
});

test('calls get in in their order, and a small one does not pass a large one', async () => {
  const { pool, blocker } = fullPool();
  const order = [];
  const calls = [3 * MiB, 1, 2 * MiB, 3 * MiB, 5].map(async (size, i) => {
    const shared = await shareAsync(pool, { i, bytes: large.subarray(0, size) });
    order.push(borrow(shared, (value) => value.i));
    await sleep(2);
    release(shared);
  });
  expect(await isPending(Promise.race(calls))).toBe(true);
  release(blocker);
  await Promise.all(calls);
  expect([order, pool.totalPages]).toEqual([[0, 1, 2, 3, 4], 0]);
});

test('an abort stores nothing, and lets those behind it in', async () => {
  const { pool, blocker } = fullPool();
  const [first, middle] = [new AbortController(), new AbortController()];
  const calls = [
    shareAsync(pool, large, { signal: first.signal }),
    shareAsync(pool, 1, { signal: middle.signal }),
    shareAsync(pool, 2),
  ];
  middle.abort('middle');
  expect([await outcomeOf(calls[1]), await isPending(calls[2])]).toEqual(['middle', true]);
  first.abort('first');
  expect([await outcomeOf(calls[0]), copyOf(await calls[2])]).toEqual(['first', 2]);
  expect(await outcomeOf(shareAsync(pool, 3, { signal: AbortSignal.abort('early') }))).toBe('early');
  release(blocker);
  await sleep(20);
  expect(pool.stats().objects).toBe(1);
});

test('what is wrong or can never fit is refused at once, even behind a call that waits', async () => {
  const { pool, blocker } = fullPool();
  const waiting = shareAsync(pool, large);
  const calls = [
    shareAsync(pool, new Uint8Array(4 * MiB)),
    shareAsync(pool, () => {}),
    shareAsync({}, 1),
    shareAsync(pool, 1, { signal: {} }),
    shareAsync(pool, 1, { timeout: 1 }),
  ];
  expect(await Promise.all(calls.map(outcomeOf))).toEqual([
    'ERR_ZS_TOO_LARGE',
    ...Array(4).fill('ERR_ZS_INVALID_ARGUMENT'),
  ]);
  release(blocker);
  await waiting;
});

test('a wait ends when its scope or pool closes, wherever it is in the queue', async () => {
  const { pool } = fullPool();
  const [scope, other] = [pool.openScope(), Pool.attach(pool.buffer)];
  const [first, ...behind] = [pool, scope, other].map((into) => outcomeOf(shareAsync(into, large)));
  scope.close();
  other.detach();
  expect(await Promise.all(behind)).toEqual(['ERR_ZS_CLOSED', 'ERR_ZS_CLOSED']);
  pool.destroy();
  expect(await first).toBe('ERR_ZS_CLOSED');
});

test('an array that is transferred during the wait fails its own call only', async () => {
  const { pool, blocker } = fullPool();
  const bytes = large.slice();
  const calls = [shareAsync(pool, bytes), shareAsync(pool, 1)].map(outcomeOf);
  structuredClone(bytes, { transfer: [bytes.buffer] });
  release(blocker);
  expect([await Promise.all(calls), pool.stats().objects]).toEqual([['ERR_ZS_INVALID_ARGUMENT', 'stored'], 1]);
});

test.each([
  ['frees it', ({ Pool: Theirs }, { buffer, handle }) => Theirs.attach(buffer).free(handle)],
  ['releases it', (lib, shared) => lib.release(shared)],
])('it gets in when another thread %s', async (_, job) => {
  const { pool, blocker } = fullPool();
  const promise = shareAsync(pool, large);
  spawn(job, blocker);
  expect(await outcomeOf(promise)).toBe('stored');
});

test('it gets the memory of a borrower that is killed during the wait, with the clock stopped', async () => {
  const { pool, blocker } = fullPool();
  const worker = spawn(
    (lib, shared, post) =>
      lib.borrow(shared, () => {
        for (post(); ;);
      }),
    blocker,
  );
  await worker.next();
  release(blocker);
  vi.useFakeTimers({ toFake: ['setTimeout', 'Date', 'performance'] });
  const promise = shareAsync(pool, large);
  await worker.terminate();
  expect(await outcomeOf(promise)).toBe('stored');
});

test('it gets memory that only compaction can free', async () => {
  const pool = Pool.create(OPTIONS);
  const model = fragment(pool, 3500, 1000, 8);
  await shareAsync(pool, large);
  for (const [handle, bytes] of model) expect(same(pool.read(handle), bytes)).toBe(true);
});

test('it gets the slots that a sleeping thread caches after the wait has begun', async () => {
  const pool = Pool.create(OPTIONS);
  const step = sharedWords(1);
  const worker = spawn(
    ({ Pool: Theirs }, { buffer, step: turn }, post) => {
      const mine = Theirs.attach(buffer);
      const handles = [mine.malloc(40), mine.malloc(400)];
      post();
      Atomics.wait(turn, 0, 0);
      // Enough calls to end the pause in caching that a search begins.
      for (let i = 0; i < 1000; i++) mine.free(mine.malloc(40));
      for (const handle of handles) mine.free(handle);
      Atomics.wait(turn, 0, 1);
    },
    { buffer: pool.buffer, step },
  );
  await worker.next();
  const promise = shareAsync(pool, new Uint8Array(4 * MiB - 64));
  expect(await isPending(promise)).toBe(true);
  Atomics.store(step, 0, 1);
  Atomics.notify(step, 0);
  expect(await outcomeOf(promise)).toBe('stored');
});

test('it waits for a handle as it does for pages', async () => {
  const pool = Pool.create({ capacity: MiB, maxObjects: 2 });
  const [first] = [share(pool, 1), share(pool, 2)];
  const promise = shareAsync(pool, 3);
  expect(await isPending(promise)).toBe(true);
  release(first);
  expect(copyOf(await promise)).toBe(3);
});

test("a wait that no search could end neither compacts nor touches any thread's cache", async () => {
  const { pool, blocker } = fullPool();
  fragment(pool, 500, 1000);
  const worker = spawn(({ Pool: Theirs }, buffer, post) => {
    const mine = Theirs.attach(buffer);
    post(mine.free(mine.malloc(100)));
    return new Promise(() => setInterval(() => {}, 1000));
  }, pool.buffer);
  await worker.next();
  const heap = heapOf(pool);
  const state = () => [
    heap.cacheRoom,
    ...['Alert', 'Moves', 'SlotsStolen', 'Recoveries'].map((name) => heap.words[Header[name]]),
  ];
  const before = state();
  const promise = shareAsync(pool, large);
  expect([await isPending(promise, 300), state()]).toEqual([true, before]);
  release(blocker);
  await promise;
});

test('searches that fail become ever rarer', async () => {
  const pool = Pool.create(OPTIONS);
  const handle = pool.malloc(40);
  const worker = spawn(
    ({ Pool: Theirs }, buffer, post) => new Promise(() => setInterval(post, 1000, post(Theirs.attach(buffer).name))),
    pool.buffer,
  );
  await worker.next();
  const { words } = heapOf(pool);
  const promise = shareAsync(pool, new Uint8Array(4 * MiB - 64));
  // Each search raises the alert, and this lowers it again, as other threads' calls would.
  let searches = 0;
  for (const end = performance.now() + 500; searches === 0 || performance.now() < end; await sleep(1))
    searches += Number(Atomics.exchange(words, Header.Alert, 0) !== 0);
  expect(searches).toBeLessThanOrEqual(7);
  pool.free(handle);
  await promise;
});

test.each(hasNames ? ['create', 'open'] : ['create'])(
  '400 piscina tasks at once get through a small pool from %s, and aborted ones leak nothing',
  async (how) => {
    const options = { capacity: 2 * MiB, maxObjectSize: MiB };
    const pool = how === 'open' ? Pool.open('tasks', { ...options, directory: memoryFolder() }) : Pool.create(options);
    const piscina = new Piscina({ filename: urlOf('test/values/task.js'), minThreads: 2, maxThreads: 2 });
    onTestFinished(() => piscina.destroy());
    const run = async (_, i) => {
      const bytes = large.subarray(0, 100_000 + 1000 * i);
      const input = await shareAsync(pool, { i, bytes });
      const begun = i % 100 === 50 ? sharedWords(1) : undefined;
      const abort = new AbortController();
      const watch = begun && setInterval(() => Atomics.load(begun, 0) && abort.abort(), 1);
      try {
        return (await piscina.run({ input, begun }, { signal: abort.signal })) === i + bytes.length ? 'right' : 'wrong';
      } catch (error) {
        return error.name;
      } finally {
        clearInterval(watch);
        input[Symbol.dispose]();
      }
    };
    const results = await Promise.all(Array.from({ length: 400 }, run));
    expect(results).toEqual(results.map((_, i) => (i % 100 === 50 ? 'AbortError' : 'right')));
    await piscina.destroy();
    pool.recover();
    expect([pool.stats().objects, pool.totalPages]).toEqual([0, 0]);
    pool.check();
  },
);
