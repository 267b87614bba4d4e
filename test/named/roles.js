/** What the processes and workers of a scenario do. Each gets its data, and `post` to report to the scenario. */
import { spawn } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { SharedCache } from '../../dist/lib/cache.js';
import { Channel } from '../../dist/lib/channel.js';
import { Pool } from '../../dist/lib/index.js';
import { codeOf } from '../support/data.js';

export const OPTIONS = { capacity: 2 ** 22, maxThreads: 12, lockTimeoutMs: 30_000 };

const forEver = () => new Promise(() => setInterval(() => {}, 1000));

/** Spins until a moment that all the processes of a scenario agree on. */
export async function startTogether(directory, count) {
  const barrier = SharedCache.open('barrier', { directory, ...OPTIONS }).namespace('');
  barrier.update('arrived', (old = 0) => old + 1);
  while (barrier.get('arrived') < count) await sleep(1);
  barrier.update('start', (old = Date.now() + 20) => old);
  for (const start = barrier.get('start'); Date.now() < start;);
}

export const ROLES = {
  /** Counts under `update`, which loses a count unless `Atomics` work across processes. */
  async count({ directory, processes, times }, post) {
    await startTogether(directory, processes);
    const cache = SharedCache.open('cache', { directory, ...OPTIONS });
    for (let i = 0; i < times; i++) cache.namespace('').update('count', (old = 0) => old + 1);
    post(true);
  },

  async make({ directory, capacity }, post) {
    codeOf(() => Pool.open('none', { directory }));
    post('making');
    for (let i = 0; ; i++) {
      const pool = Pool.open('pool', { directory, capacity: capacity + (i % 2) * 4096, ifDifferent: 'replace' });
      if (i % 3 === 2) pool.destroy();
      else pool.detach();
    }
  },

  async raceForName({ directory, processes, number, times }, post) {
    await startTogether(directory, processes);
    const codes = new Set();
    for (let i = 0; i < times; i++) {
      const options = { directory, capacity: 2 ** 20 * (1 + (number % 2)), ifDifferent: 'replace' };
      const pool = Pool.open('pool', options);
      if (pool.capacity !== options.capacity) throw new Error('open gave a pool of other options');
      codes.add(codeOf(() => pool.free(pool.put('text'))));
      codes.add(codeOf(() => (i % 3 === number ? pool.destroy() : pool.check())));
      pool.detach();
    }
    post([...codes]);
  },

  async holdLock({ directory, hasChild }, post) {
    const { heapOf, locked, Pool: Inner } = await import('../support/internals.js');
    const heap = heapOf(Inner.open('pool', { directory }));
    const child = hasChild ? spawn('sleep', ['60'], { stdio: 'ignore' }).pid : undefined;
    locked(heap, heap.classRecord(heap.classOfSize(512)), () => {
      post({ pid: process.pid, child });
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 60_000);
    });
  },

  /** Keeps a lock while it runs, and shows that it runs in `pulse`. Deno stops a worker only when it yields. */
  async pulseUnderLock({ directory, pulse }, post) {
    const { heapOf, Pool: Inner } = await import('../support/internals.js');
    const heap = heapOf(Inner.open('pool', { directory }));
    Atomics.store(heap.words, heap.classRecord(heap.classOfSize(512)), heap.id);
    post(true);
    for (const end = Date.now() + (('Deno' in globalThis) ? 500 : 60_000); Date.now() < end;) Atomics.add(pulse, 0, 1);
  },

  async openAndWait({ directory, blocks }, post) {
    // The first `open` loads koffi, which must not be interrupted: see the limits in docs/processes.md.
    Channel.open('jobs', { directory }).detach();
    post(true);
    for (let i = 0; i < 20; i++) Channel.open('jobs', { directory }).detach();
    const jobs = Channel.open('jobs', { directory });
    await (blocks ? jobs.receiveSync() : jobs.receive());
  },

  /** It never detaches. */
  async visit({ directory, buffer, stays }, post) {
    const pool = buffer === undefined ? Pool.open('pool', { directory }) : Pool.attach(buffer);
    pool.openScope().put('text');
    post(true);
    if (stays) await forEver();
  },

  async visitAndDetach({ directory }, post) {
    const pool = Pool.open('pool', { directory });
    pool.free(pool.put('text'));
    pool.detach();
    post(true);
  },

  async fetch({ directory, processes }, post) {
    await startTogether(directory, processes);
    const cache = SharedCache.open('cache', { directory, ...OPTIONS });
    const view = cache.namespace('');
    const load = async () => (view.update('loads', (old = 0) => old + 1), await sleep(100), process.pid);
    post(await view.fetch('key', load));
  },

  async loadForEver({ directory }, post) {
    await SharedCache.open('cache', { directory })
      .namespace('')
      .fetch('key', () => (post(true), forEver()));
  },

  /** Answers each request with what its local copy holds. */
  async readCopies({ directory, blocks }) {
    const view = SharedCache.open('cache', { directory }).namespace('', { localEntries: 10 });
    const [requests, replies] = ['requests', 'replies'].map((name) => Channel.open(name, { directory }));
    const answer = () => replies.sendSync(`${view.get('key')} ${view.get('key')}`);
    await (blocks ? requests.consumeSync(answer) : requests.consume(answer));
  },

  async consumeForEver({ directory }, post) {
    await Channel.open('jobs', { directory }).consume(() => (post(true), forEver()));
  },

  /** Waits on a word for a minute, so that only a real wake-up ends the wait in time. */
  async awaitWakeUp({ directory, blocks, at }, post) {
    const { heapOf, Pool: Inner } = await import('../support/internals.js');
    const { sleep: block, sleepAsync } = await import('../../dist/src/platform/clock.js');
    const { words } = heapOf(Inner.open('pool', { directory }));
    post(true);
    post(blocks ? block(words, at, 0, 60_000) : await new Promise((end) => sleepAsync(words, at, 0, 60_000, end)));
  },

  async churn({ directory, seed }, post) {
    const pool = Pool.open('pool', { directory });
    const cache = SharedCache.open('cache', { directory });
    const scope = pool.openScope();
    post(true);
    for (let i = seed; ; i++) {
      pool.free(scope.malloc(1 + (i % 4096)));
      if (i % 16 === 0) void pool.totalPages;
      cache.set(`${i % 500}`, `${i % 500}`.repeat(1 + (i % 900)));
    }
  },
};
