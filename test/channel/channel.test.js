/** Tests the channel's public behaviour within one thread. */
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { inspect } from 'node:util';
import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { Pool } from 'zsmalloc';
import { SharedCache } from 'zsmalloc/cache';
import { Channel } from 'zsmalloc/channel';
import { bytesOf, codeOf, inProcess, MiB, same, SEED } from '../support/helpers.js';

const create = (options) => Channel.create({ capacity: MiB, ...options });
const rejection = (promise) =>
  promise.then(
    () => 'no error',
    (error) => error.code ?? error,
  );
const drain = (channel) => Array.from({ length: channel.size }, () => channel.tryReceive());

test('a message arrives as the kind that was sent, from empty to the capacity', () => {
  const channel = create();
  for (const text of ['', '\ufeff€ 𝄞', 'é'.repeat(200_000)])
    expect((channel.sendSync(text), channel.tryReceive())).toBe(text);
  for (const size of [0, 1, 4096, 4097, MiB]) {
    expect(channel.trySend(bytesOf(size, size).buffer)).toBe(true);
    const bytes = channel.receiveSync();
    expect([same(bytes, bytesOf(size, size)), bytes.buffer.byteLength]).toEqual([true, size]);
  }
  expect([channel.tryReceive(), channel.pool.totalPages]).toEqual([undefined, 0]);
  expect(inspect(channel)).toMatch(/^Channel \{.*size: 0/s);
});

test.each([10e6, 40_001])('a channel of %i bytes takes a message of that size', (capacity) => {
  expect(create({ capacity }).trySend(new Uint8Array(capacity))).toBe(true);
});

test('bad input is refused at once, with a code', async () => {
  const channel = create();
  for (const message of [1, null, {}, [1], '\ud800']) {
    expect(codeOf(() => channel.trySend(message))).toBe('ERR_ZS_INVALID_ARGUMENT');
    expect(await rejection(channel.send(message))).toBe('ERR_ZS_INVALID_ARGUMENT');
  }
  for (const message of [new Uint8Array(MiB + 1), '€'.repeat(MiB / 2)])
    expect([codeOf(() => channel.sendSync(message)), await rejection(channel.send(message))]).toEqual(
      Array(2).fill('ERR_ZS_TOO_LARGE'),
    );
  expect(codeOf(() => create({ capacity: 80 * MiB }).trySend(new Uint8Array(64 * MiB + 1)))).toBe('ERR_ZS_TOO_LARGE');
  const calls = [
    () => create({ maxMessages: 0 }),
    () => create({ maxObjects: 9 }),
    () => new Channel({}),
    () => channel.consumeSync(1),
    () => channel.receiveSync({ timeoutMs: -1 }),
    () => channel.sendSync('x', { signal: 1 }),
  ];
  for (const call of calls) expect(codeOf(call)).toBe('ERR_ZS_INVALID_ARGUMENT');
  for (const call of [channel.receive({ signal: 1 }), channel.consume()])
    expect(await rejection(call)).toBe('ERR_ZS_INVALID_ARGUMENT');
  for (const Other of [Pool, SharedCache])
    expect(codeOf(() => Channel.attach(Other.create({ capacity: MiB }).buffer))).toBe('ERR_ZS_BAD_BUFFER');
  expect(channel.size).toBe(0);
});

test('a timeout and an abort change nothing', async () => {
  const channel = create({ maxMessages: 1 });
  for (const timeoutMs of [0, 20]) expect(codeOf(() => channel.receiveSync({ timeoutMs }))).toBe('ERR_ZS_TIMEOUT');
  const abort = new AbortController();
  const waits = [channel.receive({ signal: abort.signal }), channel.consume(() => {}, { signal: abort.signal })];
  abort.abort('why');
  channel.sendSync('first');
  expect(await Promise.all([...waits, channel.receive({ signal: abort.signal })].map(rejection))).toEqual([
    'why',
    'why',
    'why',
  ]);
  expect(codeOf(() => channel.sendSync('late', { timeoutMs: 20 }))).toBe('ERR_ZS_TIMEOUT');
  expect(await rejection(channel.send('aborted', { signal: AbortSignal.timeout(20) }))).toBe(23);
  expect(drain(channel)).toEqual(['first']);
  expect(channel.trySend('next')).toBe(true);
});

test('pending sends keep their order and their bytes, and so do pending receives', async () => {
  const channel = create({ maxMessages: 2 });
  const bytes = new Uint8Array(1);
  const sends = Array.from({ length: 50 }, (_, i) => channel.send(i % 2 ? String(i) : bytes.fill(i)));
  const first = channel.tryReceive();
  expect(channel.trySend('passes')).toBe(false);
  const rest = await Promise.all(sends.slice(1).map(() => channel.receive()));
  await Promise.all(sends);
  expect([first, ...rest].map((message) => Number(message))).toEqual(sends.map((_, i) => i));
});

test('close ends the senders at once, and the receivers once all is delivered', async () => {
  const channel = create({ maxMessages: 2 });
  const sends = ['a', 'b', 'c'].map((text) => rejection(channel.send(text)));
  channel.close();
  channel.close();
  expect(await Promise.all(sends)).toEqual(['no error', 'no error', 'ERR_ZS_CLOSED']);
  expect([channel.closed, codeOf(() => channel.trySend('d'))]).toEqual([true, 'ERR_ZS_CLOSED']);
  const seen = [];
  for await (const message of channel) if (seen.push(message)) break;
  for await (const message of channel) seen.push(message);
  expect([seen, channel.receiveSync(), await channel.receive()]).toEqual([['a', 'b'], undefined, undefined]);
});

test('a message whose function fails comes again first, with a higher attempt', async () => {
  const channel = create();
  for (const message of [Uint8Array.of(1), 'two']) channel.sendSync(message);
  channel.close();
  const seen = [];
  const handle = (message, attempt) => {
    seen.push(`${message} ${attempt}`);
    if (seen.length < 3) throw Object.assign(new Error(), { code: 'mine' });
  };
  expect(codeOf(() => channel.consumeSync(handle))).toBe('mine');
  expect(channel.size).toBe(2);
  expect(await rejection(channel.consume(async (...args) => handle(...args)))).toBe('mine');
  channel.consumeSync(handle);
  expect([seen, channel.pool.totalPages]).toEqual([['1 1', '1 2', '1 3', 'two 1'], 0]);
});

test('consumers of a closed channel wait for what another still handles, and outnumber maxMappings', async () => {
  const channel = create({ maxMappings: 1 });
  for (const byte of [1, 2, 3]) channel.sendSync(Uint8Array.of(byte));
  channel.close();
  const done = [];
  const handle = async (bytes, attempt) => {
    await sleep(10 * bytes[0]);
    if (bytes[0] === 3 && attempt === 1) throw 'failed';
    done.push(bytes[0]);
  };
  const ends = await Promise.all([1, 2, 3].map(() => rejection(channel.consume(handle))));
  expect([ends, done]).toEqual([
    ['no error', 'no error', 'failed'],
    [1, 2, 3],
  ]);
});

test('an abort or a detach in the function lets its message leave, and takes no other', async () => {
  const channel = create();
  for (const text of ['a', 'b', 'c']) channel.sendSync(text);
  const abort = new AbortController();
  expect(await rejection(channel.consume(() => abort.abort('why'), { signal: abort.signal }))).toBe('why');
  const second = Channel.attach(channel.buffer);
  expect(codeOf(() => second.consumeSync(() => second.detach()))).toBe('ERR_ZS_CLOSED');
  expect(drain(channel)).toEqual(['c']);
});

test('detach and destroy end the calls that wait', async () => {
  const channel = create();
  const second = Channel.attach(channel.buffer);
  const [first, last] = [channel.receive(), second.receive()].map(rejection);
  second.detach();
  expect(await last).toBe('ERR_ZS_CLOSED');
  channel.destroy();
  expect([await first, codeOf(() => channel.size)]).toEqual(['ERR_ZS_CLOSED', 'ERR_ZS_CLOSED']);
});

test('a call that fails as it begins to wait takes no message later', async () => {
  const channel = create();
  vi.spyOn(Atomics, 'or').mockImplementationOnce(() => assert.fail());
  expect(await rejection(channel.receive())).toBe('ERR_ASSERTION');
  vi.restoreAllMocks();
  const next = channel.receive();
  channel.sendSync('one');
  expect(await next).toBe('one');
});

test('a loop that never has to wait still lets timers run', async () => {
  const channel = create();
  channel.sendSync('again');
  expect(await rejection(channel.consume((text) => channel.send(text), { signal: AbortSignal.timeout(30) }))).toBe(23);
  const signal = AbortSignal.timeout(30);
  for await (const text of channel) if (signal.aborted || (await channel.send(text))) break;
  expect(channel.size).toBe(0);
});

test.each([true, false])(
  'a pending call keeps the process alive, and an idle channel does not (waitAsync: %s)',
  (has) => {
    const { status, stdout } = inProcess(`async ({ Channel }) => {
    if (!${has}) delete Atomics.waitAsync;
    const channel = Channel.create({ capacity: 2 ** 20 });
    setTimeout(() => channel.trySend('late'), 300).unref();
    console.log(await channel.receive());
    await channel.receive({ signal: AbortSignal.timeout(10) }).catch(() => {});
  }`);
    expect([status, stdout]).toEqual([0, 'late\n']);
  },
);

test('where a thread may not block, only a call that would have to wait is refused', () => {
  const { stdout } = inProcess(({ Channel, codeOf: code }) => {
    Atomics.wait = () => {
      throw new TypeError('not on this thread');
    };
    const channel = Channel.create({ capacity: 2 ** 20, maxMessages: 1 });
    const [send, receive] = [() => channel.sendSync('x'), () => channel.receiveSync()];
    console.log([send, send, receive, receive, () => channel.consumeSync(() => {})].map(code).join());
  });
  expect(stdout).toBe('no error,ERR_ZS_UNSUPPORTED,no error,ERR_ZS_UNSUPPORTED,ERR_ZS_UNSUPPORTED\n');
});

test('a channel behaves as an array', () => {
  const step = fc.tuple(
    fc.constantFrom('send', 'send', 'send', 'receive', 'consume', 'compact'),
    fc.oneof(fc.nat(200), fc.nat(9000), fc.nat(250_000)),
  );
  const property = fc.property(
    fc.constantFrom(1, 3, 1000),
    fc.array(step, { maxLength: 120, size: 'max' }),
    (maxMessages, steps) => {
      const channel = create({ capacity: 250_000 + 4096, maxMessages });
      const model = [];
      const isFirst = (message) =>
        typeof message === 'string' ? message === model[0].message : same(message, model[0]?.message);
      for (const [name, size] of steps) {
        const message = size % 3 ? bytesOf(size, size) : 'x'.repeat(size);
        if (name === 'send' && channel.trySend(message)) model.push({ message, attempt: 1 });
        else if (name === 'send') assert(model.length > 0, 'an empty channel refused a message');
        if (name === 'receive') assert(isFirst(channel.tryReceive()));
        if (name === 'receive') model.shift();
        if (name === 'compact') channel.pool.compact();
        let left = Math.min(size % 4, model.length - 1);
        const handle = (got, attempt) => {
          assert(isFirst(got) && attempt === model[0].attempt++);
          if (left-- === 0) throw 'stop';
          model.shift();
        };
        if (name === 'consume' && left >= 0)
          assert.equal(
            codeOf(() => channel.consumeSync(handle)),
            'stop',
          );
        assert(channel.size === model.length && model.length <= maxMessages);
        channel.check();
      }
      drain(channel);
      expect(channel.pool.totalPages).toBe(0);
    },
  );
  fc.assert(property, { seed: SEED, numRuns: 50 });
});

test('consumeSync refuses a function that returns a promise, and keeps the message', () => {
  const channel = create();
  channel.trySend('job');
  expect(() => channel.consumeSync(async () => {})).toThrow(/Use consume/);
  expect(drain(channel)).toEqual(['job']);
});
