/** Tests that every way to stop waiting takes no message and keeps no memory. */
import { getEventListeners } from 'node:events';
import { compose, Readable, Writable } from 'node:stream';
import { finished, pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Channel } from 'zsmalloc/channel';
import { inProcess, MiB } from '../support/helpers.js';

const create = (options) => Channel.create({ capacity: MiB, ...options });
const DONE = { done: true, value: undefined };

/** Each begins to wait, and returns what stops that. */
const WAYS = {
  "an iterator's return": (channel) => {
    const iterator = channel[Symbol.asyncIterator]();
    const waiting = [iterator.next(), iterator.next()];
    return async () =>
      expect(await Promise.all([iterator.return(), iterator.next(), ...waiting])).toEqual([DONE, DONE, DONE, DONE]);
  },
  "an iterator's throw": (channel) => {
    const iterator = channel[Symbol.asyncIterator]();
    const waiting = iterator.next();
    return async () => expect([await iterator.throw('why').catch(String), await waiting]).toEqual(['why', DONE]);
  },
  'destroying a stream': (channel) => {
    const stream = Readable.from(channel).resume();
    return () => new Promise((resolve) => stream.destroy().once('close', resolve));
  },
  'aborting a pipeline': (channel) => {
    const abort = new AbortController();
    const sink = new Writable({ objectMode: true, write: (_, __, done) => done() });
    const running = pipeline(Readable.from(channel), sink, { signal: abort.signal });
    return () => (abort.abort(), expect(running).rejects.toMatchObject({ name: 'AbortError' }));
  },
};

test.each(Object.keys(WAYS))('%s ends the wait, and takes nothing', async (way) => {
  const channel = create();
  const stop = WAYS[way](channel);
  await sleep(20);
  const stopped = stop();
  channel.sendSync('next');
  await stopped;
  await sleep(20);
  expect(channel.tryReceive()).toBe('next');
});

// Node gives a pipeline's signal only to a source that is a function. A channel cannot be one, since a program may
// post an object that holds a channel, and a function cannot be cloned.
test('a channel is an object, and does not keep what holds it from being posted', () => {
  const channel = create();
  const posted = structuredClone({ channel, buffer: channel.buffer });
  Channel.attach(posted.buffer).sendSync('hello');
  expect([typeof channel, channel.tryReceive()]).toEqual(['object', 'hello']);
});

test('a stream that is composed of a channel and a sink finishes', async () => {
  const [channel, seen] = [create(), []];
  const sink = new Writable({ objectMode: true, write: (message, _, done) => done(void seen.push(message)) });
  channel.sendSync('last');
  channel.close();
  await finished(compose(channel, sink));
  expect(seen).toEqual(['last']);
});

test('a signal that could not be let go of is refused', async () => {
  const signal = { aborted: false, addEventListener() {} };
  await expect(create().receive({ signal })).rejects.toMatchObject({ code: 'ERR_ZS_INVALID_ARGUMENT' });
});

test('an iterator that ends while it lets timers run takes nothing', async () => {
  const channel = create();
  channel.sendSync('stays');
  await sleep(20);
  const iterator = channel[Symbol.asyncIterator]();
  expect(await Promise.all([iterator.next(), iterator.return()])).toEqual([DONE, DONE]);
  expect(channel.size).toBe(1);
});

test('calls share one listener of a signal, and leave none', async () => {
  const channel = create();
  const { signal } = new AbortController();
  const calls = Array.from({ length: 20 }, () => channel.receive({ signal }));
  expect(getEventListeners(signal, 'abort')).toHaveLength(1);
  channel.detach();
  await Promise.allSettled(calls);
  expect(getEventListeners(signal, 'abort')).toHaveLength(0);
});

test("an aborted send is not sent by an earlier listener's call", async () => {
  const channel = create({ maxMessages: 1 });
  const abort = new AbortController();
  abort.signal.addEventListener('abort', () => channel.tryReceive() && channel.trySend('last'));
  channel.sendSync('first');
  const aborted = channel.send('aborted', { signal: abort.signal });
  abort.abort('why');
  expect([await aborted.catch(String), channel.tryReceive()]).toEqual(['why', 'last']);
});

test('calls that are cancelled behind one that waits keep nothing, and the process exits', () => {
  const { status, stdout, stderr } = inProcess(
    async ({ Channel: { create: make } }) => {
      const [full, empty] = [1, 2].map(() => make({ capacity: 2 ** 20, maxMessages: 1 }));
      full.sendSync('x');
      const iterator = empty[Symbol.asyncIterator]();
      const first = [full.send('first').catch(() => {}), iterator.next()];
      const cancelMany = async (count) => {
        for (let i = 0; i < count; i++) {
          const abort = new AbortController();
          const other = empty[Symbol.asyncIterator]();
          const options = { signal: abort.signal };
          const calls = [full.send(new Uint8Array(1000), options), empty.receive(options), other.next()];
          abort.abort(0);
          await Promise.allSettled([...calls, other.return()]);
        }
        for (let i = 0; i < 2; i++) await new Promise((resolve) => setTimeout(resolve, 10, gc()));
        return process.memoryUsage().heapUsed + process.memoryUsage().arrayBuffers;
      };
      const before = await cancelMany(2000);
      console.log((await cancelMany(20_000)) - before);
      full.detach();
      await Promise.all([iterator.return(), ...first]);
    },
    ['--expose-gc'],
  );
  expect([status, stderr]).toEqual([0, '']);
  expect(Number(stdout)).toBeLessThan(MiB);
});

test('every loop of awaited calls lets timers run, whether they resolve or reject', () => {
  const { stdout } = inProcess(async ({ Channel: { create: make } }) => {
    const [full, empty, closed, detached] = [1, 2, 3, 4].map(() => make({ capacity: 2 ** 20, maxMessages: 1 }));
    full.sendSync('x');
    closed.close();
    detached.detach();
    const aborting = (call) => {
      const abort = new AbortController();
      return [call({ signal: abort.signal }), abort.abort()][0];
    };
    const calls = [
      () => full.consume(() => Promise.reject(0)),
      () => full.consume(JSON.parse),
      () => full.send(1),
      () => aborting((options) => full.send('y', options)),
      () => aborting((options) => empty.receive(options)),
      () => empty.receive({ signal: AbortSignal.abort() }),
      () => closed.send('x'),
      () => closed.consume(() => {}),
      () => closed[Symbol.asyncIterator]().next(),
      () => detached.receive(),
    ];
    for (const call of calls) {
      const timer = AbortSignal.timeout(10);
      while (!timer.aborted) await call().catch(() => {});
    }
    console.log('all fired');
  });
  expect(stdout).toBe('all fired\n');
});
