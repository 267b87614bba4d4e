/** Tests that senders and receivers neither deadlock nor starve each other. */
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Channel } from 'zsmalloc/channel';
import { MiB, SEED, seeded, sharedWords, spawn, until } from '../support/helpers.js';
import { alwaysFinishes, PAGE, PAGES, randomProgram, SIZES, THREADS } from './ideal-queue.js';

const KiB = 1024;
const PROGRAMS = Number(process.env.PROGRAMS ?? 400);

/** Runs each list of steps that it is given, and answers with the sizes that it has sent and received. */
function interpreter(lib, _, post) {
  const { parentPort } = require('node:worker_threads');
  const wait = require('node:timers/promises').setTimeout;
  parentPort.on('message', async ({ buffer, steps, drains, running }) => {
    const channel = lib.Channel.attach(buffer);
    const [sent, received] = [[], []];
    const note = (bytes) => void (bytes && received.push(bytes.length));
    const perform = async ({ op, size, isSync, limitMs, ms }) => {
      const options = isSync ? { timeoutMs: limitMs } : { signal: limitMs && AbortSignal.timeout(limitMs) };
      try {
        if (op === 'pause') await wait(ms);
        if (op === 'close') channel.close();
        if (op === 'receive') note(await channel[isSync ? 'receiveSync' : 'receive'](options));
        if (op === 'send') await channel[isSync ? 'sendSync' : 'send'](new Uint8Array(size), options);
        if (op === 'send') sent.push(size);
      } catch (error) {
        if (!['ERR_ZS_CLOSED', 'ERR_ZS_TIMEOUT', DOMException.TIMEOUT_ERR].includes(error.code)) throw error;
      }
    };
    const handleOne = async (inner) => {
      const abort = new AbortController();
      const handle = async (bytes) => {
        note(bytes);
        for (const step of inner) await perform(step);
        abort.abort('done');
      };
      await channel
        .consume(handle, { signal: abort.signal })
        .catch((error) => error === 'done' || Promise.reject(error));
    };
    while (steps.length > 0) {
      if (steps[0].op !== 'take') await perform(steps.shift());
      else await handleOne(steps.splice(0, steps.findIndex(({ op }) => op === 'finish') + 1));
    }
    if (Atomics.sub(running, 0, 1) === 1) channel.close();
    if (drains) await channel[drains](note);
    // It stays attached, so that it keeps whatever memory it has cached.
    post({ sent, received });
  });
}

function pagesAlone(size) {
  const channel = Channel.create({ capacity: PAGES * PAGE });
  channel.sendSync(new Uint8Array(size));
  return channel.pool.totalPages;
}

test(`every program that an ideal bounded queue finishes, finishes (SEED=${SEED})`, async () => {
  const draw = seeded(SEED);
  const pages = new Map(SIZES.map((size) => [size, pagesAlone(size)]));
  const workers = Array.from({ length: THREADS }, () => spawn(interpreter));
  await Promise.all(workers.map(({ result }) => result));
  let messages = 0;
  for (let count = 0; count < PROGRAMS;) {
    const program = randomProgram(draw);
    if (!alwaysFinishes(program, (size) => pages.get(size))) continue;
    const label = `SEED=${SEED}, program ${count++}: ${JSON.stringify(program)}`;
    const channel = Channel.create({ capacity: PAGES * PAGE, maxMessages: program.maxMessages, maxThreads: 8 });
    const running = sharedWords(1).fill(THREADS);
    const answers = workers.map((worker, t) => {
      worker.postMessage({ buffer: channel.buffer, running, ...program.threads[t] });
      return new Promise((resolve) => worker.once('message', ({ post }) => resolve(post)));
    });
    const results = await Promise.race([Promise.all(answers), sleep(20_000, 'stuck', { ref: false })]);
    expect(results, label).not.toBe('stuck');
    const left = Array.from({ length: channel.size }, () => channel.tryReceive().length);
    const sent = results.flatMap((result) => result.sent);
    expect([...results.flatMap(({ received }) => received), ...left].toSorted(), label).toEqual(sent.toSorted());
    channel.check();
    messages += sent.length;
  }
  expect(messages).toBeGreaterThan(PROGRAMS);
});

test('a waiting sender does not hold back the only worker, which receives and then sends', async () => {
  const channel = Channel.create({ capacity: MiB });
  for (let i = 0; i < 150; i++) channel.sendSync(new Uint8Array(4 * KiB));
  const large = channel.send(new Uint8Array(600 * KiB));
  const work = (lib, buffer) => {
    const own = lib.Channel.attach(buffer);
    // Each job comes round 200 times, which would take hours if each send had to wait for a stall.
    for (let i = 0; i < 30_000; i++) own.sendSync(own.receiveSync());
    for (let i = 0; i < 150; i++) own.sendSync(own.receiveSync() && 'done');
  };
  await Promise.all([large, spawn(work, channel.buffer).result]);
  expect(channel.size).toBe(151);
});

test.each([
  { jobMs: 1, capacity: MiB },
  { jobMs: 60, capacity: 64 * KiB },
])(
  'a thread that consumes and sends does not starve a large message (jobs of $jobMs ms)',
  async ({ jobMs, capacity }) => {
    const channel = Channel.create({ capacity });
    const work = async (lib, { buffer, ms }) => {
      const own = lib.Channel.attach(buffer);
      const wait = require('node:timers/promises').setTimeout;
      const flood = async () => {
        for (;;) await own.send(new Uint8Array(4096));
      };
      await Promise.all([flood().catch(() => {}), ...[1, 2, 3, 4].map(() => own.consume(() => wait(ms)))]);
    };
    spawn(work, { buffer: channel.buffer, ms: jobMs });
    await until(() => channel.size > capacity / 8192, 'the channel is busy');
    await expect(
      channel.send(new Uint8Array(capacity), { signal: AbortSignal.timeout(30_000) }),
    ).resolves.toBeUndefined();
  },
);

test('one long job that keeps a large message out does not keep small ones out', async () => {
  const channel = Channel.create({ capacity: MiB });
  channel.sendSync('long');
  const passOften = (lib, buffer) => {
    const own = lib.Channel.attach(buffer);
    const pass = () => (own.sendSync('small'), own.receiveSync());
    // The first passes may come before the stall.
    for (const end = Date.now() + 100; Date.now() < end;) pass();
    return Array.from({ length: 1000 }, pass).length;
  };
  let large;
  const job = async (message) => {
    if (message !== 'long') return channel.close();
    large = channel.send(new Uint8Array(MiB));
    expect(await spawn(passOften, channel.buffer).result).toBe(1000);
  };
  await channel.consume(job);
  await large;
});

test.each(['trySend', 'send'])('%s gets the memory that idle threads have cached', async (way) => {
  const channel = Channel.create({ capacity: 256 * KiB });
  const idle = (lib, { buffer, lane }) => {
    const own = lib.Channel.attach(buffer);
    for (let size = 100 + 16 * lane; size < 4000; size += 300) if (own.trySend(new Uint8Array(size))) own.tryReceive();
    setInterval(() => own, 1000);
  };
  for (const lane of [0, 1, 2, 3]) await spawn(idle, { buffer: channel.buffer, lane }).result;
  channel.sendSync('long job');
  const job = async (message) => {
    if (message !== 'long job') return;
    expect(await channel[way](new Uint8Array(220 * KiB))).not.toBe(false);
    channel.close();
  };
  await channel.consume(job);
});

test("a blocked call serves its own thread's pending calls", async () => {
  const channel = Channel.create({ capacity: MiB, maxMessages: 1 });
  const sends = ['a', 'b', 'c'].map((text) => channel.send(text));
  expect(sends.map(() => channel.receiveSync({ timeoutMs: 5000 }))).toEqual(['a', 'b', 'c']);
  const receives = [channel.receive(), channel.receive()];
  for (const text of ['d', 'e', 'f']) channel.sendSync(text, { timeoutMs: 5000 });
  expect([...(await Promise.all(receives)), channel.tryReceive()]).toEqual(['d', 'e', 'f']);
});
