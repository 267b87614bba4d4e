/** Tests `end`, `pending`, `concurrency` and `maxAttempts` within one thread. */
import { getEventListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { Channel } from 'zsmalloc/channel';
import { codeOf, MiB, until } from '../support/helpers.js';

const create = (options) => Channel.create({ capacity: MiB, encoding: 'json', ...options });
const outcomeOf = (promise) =>
  promise.then(
    () => 'resolved',
    (error) => error?.code ?? error,
  );
const fail = (error) => {
  throw error;
};

function closedWith(jobs, options) {
  const channel = create(options);
  for (const job of jobs) channel.sendSync(job);
  channel.close();
  return channel;
}

test('end lets the pending sends in, except one that aborts, and refuses later ones', async () => {
  const channel = create({ maxMessages: 1 });
  const other = Channel.attach(channel.buffer, { encoding: 'json' });
  const abort = new AbortController();
  const calls = [channel.send(1), other.send(2), channel.send(3, { signal: abort.signal }), channel.send(4)];
  const outcomes = Promise.all([...calls, channel.end(), channel.send(5), channel.end()].map(outcomeOf));
  abort.abort('why');
  await sleep(10);
  expect(channel.closed).toBe(false);
  const seen = [];
  channel.consumeSync((job) => seen.push(job));
  expect([seen, (await outcomes).join()]).toEqual([
    [1, 2, 4],
    'resolved,resolved,why,resolved,resolved,ERR_ZS_CLOSED,resolved',
  ]);
});

test.each([
  ['close', 'resolved'],
  ['detach', 'ERR_ZS_CLOSED'],
  ['destroy', 'ERR_ZS_CLOSED'],
])('%s ends the wait of end', async (way, outcome) => {
  const channel = create({ maxMessages: 1 });
  channel.sendSync(1);
  const calls = [channel.send(2), channel.end()].map(outcomeOf);
  channel[way]();
  expect([...(await Promise.all(calls)), await outcomeOf(channel.end())]).toEqual(['ERR_ZS_CLOSED', outcome, outcome]);
});

test('pending counts the messages that are being handled too', () => {
  const channel = closedWith([1, 2]);
  const counts = [];
  channel.consumeSync(() => counts.push(`${channel.size} of ${channel.pending}`));
  expect([counts, channel.pending]).toEqual([['1 of 2', '0 of 1'], 0]);
  channel.detach();
  expect(codeOf(() => channel.pending)).toBe('ERR_ZS_CLOSED');
});

test('concurrency handles that many at once, and starts them in order', async () => {
  const jobs = Array.from({ length: 30 }, (_, i) => i);
  const started = [];
  let [running, most] = [0, 0];
  const run = async (job) => {
    started.push(job);
    most = Math.max(most, ++running);
    await sleep(job % 3);
    running--;
  };
  await closedWith(jobs).consume(run, { concurrency: 4 });
  expect([started, most, running]).toEqual([jobs, 4, 0]);
});

test.each(['an error', 'an abort'])(
  'after %s, consume finishes the jobs that it has, and takes no more',
  async (way) => {
    const channel = create();
    const abort = new AbortController();
    const done = [];
    const run = async (job) => {
      await sleep(job === 1 ? 1 : 30);
      if (job === 1 && way === 'an error') throw 'why';
      if (job === 1) abort.abort('why');
      done.push(job);
    };
    for (const job of [1, 2, 3, 4]) channel.sendSync(job);
    expect(await outcomeOf(channel.consume(run, { concurrency: 3, signal: abort.signal }))).toBe('why');
    expect([done, channel.pending]).toEqual(way === 'an error' ? [[2, 3], 2] : [[1, 2, 3], 1]);
    expect(getEventListeners(abort.signal, 'abort')).toEqual([]);
  },
);

test('an error, an abort or a detach ends the loops that wait for a message', async () => {
  const channel = create();
  const second = Channel.attach(channel.buffer);
  const aborted = channel.consume(fail, { concurrency: 20, signal: AbortSignal.timeout(5) });
  const detached = outcomeOf(second.consume(fail, { concurrency: 3 }));
  second.detach();
  expect([await outcomeOf(aborted), await detached]).toEqual([DOMException.TIMEOUT_ERR, 'ERR_ZS_CLOSED']);
  const attempts = [];
  const failing = channel.consume((job, attempt) => attempts.push(attempt) && fail(job), { concurrency: 3 });
  channel.sendSync('why');
  expect([await outcomeOf(failing), attempts, channel.size]).toEqual(['why', [1], 1]);
});

describe.each(['consume', 'consumeSync'])('%s with maxAttempts', (way) => {
  const consume = async (channel, fn, options) => channel[way](fn, options);

  test('tries a job again, gives it up as it was sent with its last error, and goes on', async () => {
    const channel = closedWith([{ fails: 9 }, { fails: 2 }, { fails: 0 }]);
    const log = [];
    const run = (job, attempt) => {
      log.push(`${job.fails}/${attempt}`);
      if (attempt <= job.fails--) throw `error ${attempt}`;
    };
    const onGiveUp = (job, error) => log.push([job, error, channel.pending]);
    await consume(channel, run, { maxAttempts: 3, onGiveUp });
    expect(log).toEqual(['9/1', '9/2', '9/3', [{ fails: 9 }, 'error 3', 3], '2/1', '2/2', '2/3', '0/1']);
    expect(channel.pending).toBe(0);
  });

  test('keeps a job whose onGiveUp throws, and its error, and does not run it again', async () => {
    const channel = closedWith(['bad']);
    const log = [];
    const run = (job) => log.push('run') && fail(job);
    const giveUp = (onGiveUp) => outcomeOf(consume(channel, run, { maxAttempts: 1, onGiveUp }));
    expect([await giveUp(() => fail('log is full')), channel.size]).toEqual(['log is full', 1]);
    expect(await giveUp((...args) => log.push(args))).toBe('resolved');
    expect(log).toEqual(['run', ['bad', 'bad']]);
  });

  test('gives up what it cannot decode at once, as bytes to keep', async () => {
    const plain = closedWith(['{', Uint8Array.of(255), '1'], { encoding: undefined });
    const log = [];
    const onGiveUp = (bytes, { code }) => log.push([bytes, bytes.buffer.byteLength, code]);
    const json = Channel.attach(plain.buffer, { encoding: 'json' });
    await consume(json, (job) => log.push(job), { maxAttempts: 3, onGiveUp });
    expect(log).toEqual([...[123, 255].map((byte) => [Uint8Array.of(byte), 1, 'ERR_ZS_INVALID_ARGUMENT']), 1]);
  });

  test('refuses bad options before it takes a message', async () => {
    const channel = closedWith([1]);
    const limits = [0, 1.5, '3', Infinity, undefined].map((maxAttempts) => ({ maxAttempts, onGiveUp: fail }));
    const counts = [0, 1.5, null, 2 ** 17].map((concurrency) => ({ concurrency }));
    for (const options of [
      ...limits,
      ...counts,
      { maxAttempts: 3 },
      { maxAttempts: 3, onGiveUp: 1 },
      { tries: 1 },
      null,
    ])
      expect(await outcomeOf(consume(channel, fail, options))).toBe('ERR_ZS_INVALID_ARGUMENT');
    channel.consumeSync((_, attempt) => expect(attempt).toBe(1));
  });
});

test('a job stays until the promise of onGiveUp has resolved, and consumeSync refuses such a promise', async () => {
  const channel = closedWith([1]);
  const refused = () => channel.consumeSync(fail, { maxAttempts: 1, onGiveUp: async () => {} });
  expect(codeOf(refused)).toBe('ERR_ZS_INVALID_ARGUMENT');
  const rejecting = channel.consume(fail, { maxAttempts: 1, onGiveUp: () => Promise.reject('later') });
  expect(await outcomeOf(rejecting)).toBe('later');
  let finish;
  const consuming = channel.consume(fail, { maxAttempts: 1, onGiveUp: () => new Promise((done) => (finish = done)) });
  await until(() => finish, 'onGiveUp runs');
  expect([channel.size, channel.pending]).toEqual([0, 1]);
  finish();
  await consuming;
  expect(channel.pending).toBe(0);
});

test('a job that keeps failing lets timers run', async () => {
  const options = { maxAttempts: 2 ** 28, onGiveUp: fail, signal: AbortSignal.timeout(20) };
  expect(await outcomeOf(closedWith([1]).consume(fail, options))).toBe(DOMException.TIMEOUT_ERR);
});

test('a job that fails because its consumer is stopped loses no attempt', async () => {
  const [channel, abort, seen] = [closedWith([1]), new AbortController(), []];
  const limit = { maxAttempts: 1, onGiveUp: () => seen.push('given up') };
  const { signal } = abort;
  const stopped = channel.consume(() => sleep(60_000, undefined, { signal }), { ...limit, signal });
  abort.abort('why');
  expect(await outcomeOf(stopped)).toBe('why');
  await channel.consume((job, attempt) => seen.push([job, attempt]), limit);
  expect(seen).toEqual([[1, 1]]);
});

test.each([
  ['throws', () => fail(new Error('why'))],
  ['is asynchronous', async () => fail(new Error('why'))],
])('a decode that %s costs the message neither its place nor an attempt', async (_, decode) => {
  const [channel, seen] = [closedWith([1]), []];
  const wrong = Channel.attach(channel.buffer, { encoding: { encode: String, decode } });
  for (const call of [() => wrong.receive(), () => wrong.consume(() => {})])
    expect(await outcomeOf(call())).toBe('ERR_ZS_INVALID_ARGUMENT');
  await channel.consume((job, attempt) => seen.push([job, attempt]));
  expect(seen).toEqual([[1, 1]]);
});
