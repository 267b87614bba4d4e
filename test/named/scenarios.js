/** What must hold between real processes. `scale` multiplies how often a scenario repeats. `program.js` runs them. */
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Worker } from 'node:worker_threads';
import { SharedCache } from '../../dist/lib/cache.js';
import { Channel } from '../../dist/lib/channel.js';
import { Pool } from '../../dist/lib/index.js';
import { seeded } from '../../dist/src/cli/random.js';
import { codeOf } from '../support/data.js';
import { OPTIONS } from './roles.js';

const PROGRAM = fileURLToPath(new URL('./program.js', import.meta.url));
const RUNTIME = [process.execPath, ...('Deno' in globalThis ? ['run', '--allow-all'] : process.execArgv)];
const children = new Set();
process.on('exit', () => children.forEach((child) => child.kill('SIGKILL')));

/** Starts a role as a process, under the command `prefix`. `next()` resolves to its next post. */
function start(role, data, prefix = []) {
  const [program, ...args] = [...prefix, ...RUNTIME, PROGRAM, '--role', role, JSON.stringify(data)];
  const child = spawn(program, args, { stdio: ['ignore', 'pipe', 'inherit'] });
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  children.add(child);
  const ended = new Promise((resolve) => child.once('exit', (status) => (children.delete(child), resolve(status))));
  const next = async () => JSON.parse((await lines.next()).value ?? assert.fail(`the role ${role} ended early`));
  return { next, ended, kill: () => (child.kill('SIGKILL'), ended) };
}

async function runWorker(role, data, lifeMs = 0) {
  const worker = new Worker(PROGRAM, { workerData: { role, data } });
  const ended = new Promise((resolve) => worker.once('exit', resolve));
  await new Promise((resolve, reject) => worker.once('message', resolve).once('error', reject));
  if (data.stays) await sleep(lifeMs).then(() => worker.terminate());
  await ended;
}

const startMany = (processes, role, data) =>
  Array.from({ length: processes }, (_, number) => start(role, { ...data, processes, number }));
const postsOf = (processes) => Promise.all(processes.map((each) => each.next()));
const stateOf = (pid) => /\) (\w)/.exec(readFileSync(`/proc/${pid}/stat`, 'latin1'))[1];
const isAlive = (pool) => codeOf(() => pool.malloc(512)) === 'ERR_ZS_LOCK_TIMEOUT';
const openImpatient = (directory) => Pool.open('pool', { directory, ...OPTIONS, lockTimeoutMs: 100 });

async function until(condition, what) {
  for (const deadline = Date.now() + 30_000; !condition(); await sleep(2)) assert(Date.now() < deadline, what);
}

/** This process's descriptors of the directory's files, and its mappings of them or in their place. */
function resources(directory) {
  const { readlinkSync } = process.getBuiltinModule('node:fs');
  const target = (descriptor) => {
    try {
      return readlinkSync(`/proc/self/fd/${descriptor}`);
    } catch {
      return '';
    }
  };
  const isOurs = (text) => text.includes(directory) || text.includes('memfd:zsmalloc');
  const targets = readdirSync('/proc/self/fd').map(target);
  const maps = readFileSync('/proc/self/maps', 'latin1').split('\n');
  return { descriptors: targets.filter(isOurs).length, mappings: maps.filter(isOurs).length, all: targets.length };
}

export const SCENARIOS = {
  async 'eight that open at once share one cache, and lose no update'({ directory }) {
    await postsOf(startMany(8, 'count', { directory, times: 1000 }));
    assert.equal(SharedCache.open('cache', { directory }).getString('count'), '8000');
  },

  async 'a maker that is killed at any moment leaves a whole pool or none'({ directory, seed, scale }) {
    const draw = seeded(seed);
    for (let round = 0; round < 5 * scale; round++) {
      const maker = start('make', { directory, capacity: 2 ** (draw(2) ? 20 : 25) });
      await maker.next();
      await sleep(draw(30));
      await maker.kill();
      assert.match(
        codeOf(() => Pool.open('pool', { directory }).check()),
        /no error|ERR_ZS_NOT_FOUND/,
      );
      Pool.open('pool', { directory, ...OPTIONS, ifDifferent: 'replace' }).destroy();
      assert.deepEqual(readdirSync(directory), []);
    }
  },

  async 'open races destroy and replace'({ directory, scale }) {
    const codes = (await postsOf(startMany(3, 'raceForName', { directory, times: 60 * scale }))).flat();
    assert.deepEqual(
      codes.filter((code) => code !== 'no error' && code !== 'ERR_ZS_CLOSED'),
      [],
    );
    assert.deepEqual(
      readdirSync(directory).filter((file) => file.includes('~')),
      [],
    );
  },

  async 'processes that are killed at work damage and leak nothing'({ directory, seed, scale }) {
    const draw = seeded(seed);
    const pool = Pool.open('pool', { directory, ...OPTIONS });
    const cache = SharedCache.open('cache', { directory, ...OPTIONS, maxEntries: 300 });
    const killOften = async () => {
      for (let round = 0; round < 3 * scale; round++) {
        const victim = start('churn', { directory, seed: draw(2 ** 20) });
        await victim.next();
        await sleep(draw(40));
        await victim.kill();
      }
    };
    await Promise.all([killOften(), killOften()]);
    for (const each of [pool, cache]) each.recover();
    for (const each of [pool, cache]) each.check();
    for (const key of cache.keys()) assert.equal(cache.getString(key).replaceAll(key, ''), '');
    cache.clear();
    assert.deepEqual([pool.totalPages, cache.pool.totalPages, pool.stats().threads], [0, 0, 1]);
  },

  async 'a stopped process is alive and is named, and a zombie is dead'({ directory }) {
    const pool = openImpatient(directory);
    // The shell becomes `sleep`, which never collects its child.
    const parent = start('holdLock', { directory }, ['sh', '-c', '"$@" & exec sleep 60', 'sh']);
    const { pid } = await parent.next();
    process.kill(pid, 'SIGSTOP');
    try {
      await until(() => stateOf(pid) === 'T', 'the process did not stop');
      assert.throws(() => pool.malloc(512), new RegExp(`of process ${pid}, is not known to be dead`));
    } finally {
      process.kill(pid, 'SIGKILL');
    }
    await until(() => !isAlive(pool), 'the zombie kept its lock');
    // Linux takes a process's memory away, then drops its locks, and only then marks it as a zombie.
    assert.match(readFileSync(`/proc/${pid}/statm`, 'latin1'), /^0 /, 'it counted as dead while it had its memory');
    await until(() => stateOf(pid) === 'Z', 'the process did not become a zombie');
  },

  async 'a child does not keep its killed parent alive'({ directory }) {
    const pool = openImpatient(directory);
    const holder = start('holdLock', { directory, hasChild: true });
    const { child } = await holder.next();
    assert(isAlive(pool));
    await holder.kill();
    assert(!isAlive(pool));
    assert.notEqual(stateOf(child), 'Z');
    process.kill(child, 'SIGKILL');
  },

  async "a terminated worker's lock is taken only once the worker has stopped"({ directory }) {
    const pool = Pool.open('pool', { directory, ...OPTIONS });
    const pulse = new Int32Array(new SharedArrayBuffer(4));
    await runWorker('pulseUnderLock', { directory, pulse, stays: true });
    pool.malloc(512);
    const last = Atomics.load(pulse, 0);
    await sleep(50);
    assert.equal(Atomics.load(pulse, 0), last);
  },

  async 'workers that are terminated as they open or wait leave the process sound'({ directory, seed, scale }) {
    const draw = seeded(seed);
    const jobs = Channel.open('jobs', { directory, ...OPTIONS });
    for (let i = 0; i < 6 * scale; i++)
      await runWorker(
        'openAndWait',
        { directory, stays: true, blocks: i % 2 === 0 && !('Deno' in globalThis) },
        draw(2 ** draw(8)),
      );
    await until(() => (jobs.recover(), jobs.pool.stats().threads === 1), 'a thread slot was not given back');
    jobs.sendSync('job');
    assert.deepEqual([jobs.receiveSync(), resources(directory).mappings], ['job', 1]);
  },

  async 'another PID namespace, and a pid that is used again, change no verdict'({ directory }) {
    const pool = openImpatient(directory);
    const apart = ['unshare', '--map-current-user', '--pid', '--fork', '--kill-child'];
    const [holder, twin] = [start('holdLock', { directory }, apart), start('visit', { directory, stays: true }, apart)];
    assert.deepEqual(await postsOf([holder, twin]), [{ pid: 1 }, true]);
    assert(isAlive(pool) && pool.recover() === 0);
    await holder.kill();
    await until(() => !isAlive(pool), 'the killed process kept its lock');
    pool.recover();
    assert.deepEqual([pool.stats().threads, pool.stats().objects], [2, 2]);
  },

  async 'processes and workers come and go, and use nothing up'({ directory, scale }) {
    const options = { directory, ...OPTIONS, maxThreads: 4 };
    Pool.open('pool', options).detach();
    await runWorker('visitAndDetach', { directory });
    const before = resources(directory);
    for (let i = 0; i < 3 * scale; i++) await runWorker('visitAndDetach', { directory });
    for (let i = 0; i < 100 * scale; i++) Pool.open('pool', options).detach();
    const pool = Pool.open('pool', options);
    const visitors = async () => {
      for (let i = 0; i < 5 * scale; i++) assert.equal(await start('visit', { directory }).ended, 0);
    };
    const workers = async () => {
      for (let i = 0; i < 5 * scale; i++)
        await runWorker('visit', { directory, buffer: i % 3 ? pool.buffer : undefined, stays: i % 2 === 0 });
    };
    await Promise.all([visitors(), workers()]);
    await until(() => (pool.recover(), pool.stats().threads === 1), 'a thread slot was not given back');
    const after = resources(directory);
    assert.deepEqual([pool.stats().objects, after.descriptors, after.mappings], [0, 1, 1]);
    assert(after.all < before.all + 10, `${after.all - before.all} more descriptors are open`);
  },

  async 'fetch loads once for all processes, and is taken over from a killed one'({ directory }) {
    const values = await postsOf(startMany(4, 'fetch', { directory }));
    const view = SharedCache.open('cache', { directory }).namespace('');
    assert.deepEqual([new Set(values).size, view.get('loads'), view.delete('key')], [1, 1, true]);
    const loader = start('loadForEver', { directory });
    await loader.next();
    const mine = view.fetch('key', () => 'mine');
    assert.equal(await Promise.race([mine, sleep(50, 'waits')]), 'waits');
    await loader.kill();
    assert.equal(await mine, 'mine');
  },

  async "another process's local copies are never stale"({ directory }) {
    const cache = SharedCache.open('cache', { directory, ...OPTIONS });
    const [requests, replies] = ['requests', 'replies'].map((name) => Channel.open(name, { directory, ...OPTIONS }));
    const readers = [true, false].map((blocks) => start('readCopies', { directory, blocks }));
    for (let version = 0; version < 500; version++) {
      cache.set('key', `${version}`);
      await requests.send('');
      assert.equal(version % 2 ? replies.receiveSync() : await replies.receive(), `${version} ${version}`);
    }
    requests.close();
    assert.deepEqual(await Promise.all(readers.map(({ ended }) => ended)), [0, 0]);
  },

  async "a killed consumer's message comes again"({ directory }) {
    const jobs = Channel.open('jobs', { directory, ...OPTIONS });
    jobs.sendSync('job');
    jobs.close();
    const consumer = start('consumeForEver', { directory });
    await consumer.next();
    const seen = [];
    await Promise.all([jobs.consume((...args) => seen.push(args)), consumer.kill()]);
    assert.deepEqual(seen, [['job', 2]]);
  },

  async 'a waiter in another process is woken, whether it blocks or not'({ directory }) {
    const { heapOf, Pool: Inner } = await import('../support/internals.js');
    const { wakeAll } = await import('../../dist/src/platform/clock.js');
    const { words } = heapOf(Inner.open('pool', { directory, ...OPTIONS }));
    // This word of the header has no use.
    const at = 140;
    const waiters = [true, false].map((blocks) => start('awaitWakeUp', { directory, blocks, at }));
    await postsOf(waiters);
    await sleep(50);
    Atomics.store(words, at, 1);
    wakeAll(words, at);
    assert.deepEqual(await postsOf(waiters), [false, false]);
  },
};
