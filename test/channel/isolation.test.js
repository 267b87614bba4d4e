/** Tests that a message whose thread died is next handled alone, and that this causes no deadlock. */
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Channel } from 'zsmalloc/channel';
import { MiB, spawn, until } from '../support/helpers.js';

const create = () => Channel.create({ capacity: MiB });

/** Has a worker take these messages, and kills it. */
async function makeSuspects(channel, messages) {
  for (const message of messages) channel.sendSync(message);
  const hold = (lib, { buffer, concurrency }, post) => {
    let held = 0;
    const hang = () => new Promise(() => ++held === concurrency && post());
    void lib.Channel.attach(buffer).consume(hang, { concurrency });
    setInterval(() => {}, 1000);
  };
  const victim = spawn(hold, { buffer: channel.buffer, concurrency: messages.length });
  channel.pool.watch(victim);
  await victim.next();
  return async () => {
    await victim.terminate();
    await until(() => channel.size >= messages.length || channel.closed, 'the messages are requeued');
  };
}

/** A handler that notes, for each message, every other that was in flight beside it. */
function watcher(work) {
  const [running, beside] = [new Set(), {}];
  const handle = async (message, attempt) => {
    beside[message] ??= [];
    for (const other of running) {
      beside[message].push(other);
      beside[other].push(message);
    }
    running.add(message);
    try {
      await work(message, attempt);
    } finally {
      running.delete(message);
    }
  };
  return { handle, beside };
}

test('suspects are handled alone, after a throw too, by any number of consumes, and then the rest together', async () => {
  const channel = create();
  const kill = await makeSuspects(channel, ['s1', 's2']);
  await kill();
  for (const message of 'abcd') channel.sendSync(message);
  channel.close();
  const { handle, beside } = watcher((message, attempt) => sleep(20).then(() => attempt === 2 && Promise.reject()));
  const options = { concurrency: 2, maxAttempts: 3, onGiveUp: expect.unreachable };
  await Promise.all([channel.consume(handle, options), Channel.attach(channel.buffer).consume(handle, options)]);
  expect([Object.keys(beside).join(), beside.s1, beside.s2]).toEqual(['s1,s2,a,b,c,d', [], []]);
  expect(Object.values(beside).flat()).not.toEqual([]);
});

test('a thread that is never idle makes way for a suspect', async () => {
  const channel = create();
  const kill = await makeSuspects(channel, ['suspect']);
  let sent = 0;
  const { handle, beside } = watcher(async (message) => {
    await sleep(1 + (sent % 5));
    if (message === 'suspect') channel.close();
    if (!channel.closed) channel.sendSync(`${sent++}`);
  });
  while (sent < 8) channel.sendSync(`${sent++}`);
  await Promise.all([channel.consume(handle, { concurrency: 4 }), kill()]);
  expect(beside.suspect).toEqual([]);
});

test('a handler that waits for a later message does not deadlock with a suspect', async () => {
  const channel = create();
  const kill = await makeSuspects(channel, ['suspect']);
  const { handle, beside } = watcher(
    (message) => message === 'early' && until(() => beside.late, 'the last is handled'),
  );
  channel.sendSync('early');
  const consuming = channel.consume(handle, { concurrency: 2 });
  await kill();
  channel.sendSync('late');
  channel.close();
  await consuming;
  expect(beside).toEqual({ early: ['late'], late: ['early'], suspect: [] });
});

test("the thread's other channels pause for a suspect, but not for one that waits for them", async () => {
  const [jobs, replies] = [create(), create()];
  const kill = await makeSuspects(jobs, ['suspect']);
  await kill();
  jobs.close();
  const times = {};
  const { handle, beside } = watcher(async (message) => {
    times[message] = performance.now();
    if (message === 'before') await sleep(20);
    if (message !== 'suspect') return;
    replies.sendSync('reply');
    replies.close();
    await until(() => beside.reply, 'the reply is handled');
  });
  replies.sendSync('before');
  await Promise.all([replies.consume(handle), jobs.consume(handle)]);
  expect(beside.suspect).toEqual(['reply']);
  expect(times.reply - times.before).toBeGreaterThan(900);
});

test('receive and consumeSync take a suspect while the thread handles another message', async () => {
  const channel = create();
  const kill = await makeSuspects(channel, ['s1', 's2']);
  channel.sendSync('outer');
  const seen = [];
  await channel.consume(async () => {
    if (channel.closed) return;
    await kill();
    channel.close();
    seen.push(await channel.receive());
    expect(() => channel.consumeSync((message) => seen.push(message) && expect.unreachable())).toThrow();
  });
  expect(seen).toEqual(['s1', 's2']);
});

test("one channel's suspect waits for another's, however slow that is, and lets later messages pass", async () => {
  const channels = [create(), create()];
  for (const [i, channel] of channels.entries()) await (await makeSuspects(channel, [`s${i}`]))();
  channels[1].sendSync('later');
  for (const channel of channels) channel.close();
  let passed;
  const hasPassed = new Promise((resolve) => (passed = resolve));
  const { handle, beside } = watcher((message) => (message === 's0' ? hasPassed : passed()));
  await Promise.all(channels.map((channel) => channel.consume(handle)));
  expect([beside.s0.includes('later'), Object.keys(beside)]).toEqual([true, ['s0', 'later', 's1']]);
  expect(beside.s1).toEqual([]);
});
