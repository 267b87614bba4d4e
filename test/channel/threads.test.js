/** Tests the channel between real threads, some of which are killed. */
import { expect, test } from 'vitest';
import { Channel } from 'zsmalloc/channel';
import { MiB, SEED, sharedWords, spawn, until } from '../support/helpers.js';

test(`each message of three senders goes to one of three receivers, in order (SEED=${SEED})`, async () => {
  const channel = Channel.create({ capacity: MiB / 2, maxMessages: 100 });
  const send = async (lib, { buffer, lane, seed }) => {
    const [own, draw] = [lib.Channel.attach(buffer), lib.seeded(seed + lane)];
    for (let i = 0; i < 4000; i++) {
      const text = `${lane} ${i} ${'x'.repeat(draw(draw(100) === 0 ? 300_000 : 2000))}`;
      if (lane === 0) await own.send(text);
      else own.sendSync(lane === 1 ? text : Buffer.from(text));
    }
  };
  const receive = async (lib, { buffer, lane }) => {
    const own = lib.Channel.attach(buffer);
    const seen = [];
    const note = (message) =>
      void seen.push(
        String(Buffer.from(message.slice(0, 12)))
          .split(' ', 2)
          .map(Number),
      );
    if (lane === 0) own.consumeSync(note);
    if (lane === 1) await own.consume(note);
    if (lane === 2) for await (const message of own) note(message);
    return seen;
  };
  const start = (job) => [0, 1, 2].map((lane) => spawn(job, { buffer: channel.buffer, lane, seed: SEED }).result);
  const receivers = start(receive);
  await Promise.all(start(send));
  channel.close();
  const all = await Promise.all(receivers);
  expect([all.flat().length, new Set(all.flat().map(String)).size]).toEqual([12_000, 12_000]);
  for (const seen of all) {
    const last = [-1, -1, -1];
    expect(seen.every(([lane, i]) => last[lane] < (last[lane] = i))).toBe(true);
  }
  channel.check();
});

test.each(['consume', 'receive'])(
  "a killed consumer's message reaches a waiting %s with no call from the user",
  async (way) => {
    const channel = Channel.create({ capacity: MiB });
    channel.sendSync(new Uint8Array(MiB).fill(7));
    const hang = (lib, buffer, post) =>
      lib.Channel.attach(buffer).consumeSync(
        () => (post(), Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0)),
      );
    const victim = spawn(hang, channel.buffer);
    channel.pool.watch(victim);
    await victim.next();
    const seen = [];
    const note = (bytes, attempt = 2) => (seen.push([bytes.length, bytes[MiB - 1], attempt]), channel.close());
    const waiting = way === 'consume' ? channel.consume(note) : channel.receive().then(note);
    await victim.terminate();
    await waiting;
    expect([seen, channel.pool.totalPages]).toEqual([[[MiB, 7, 2]], 0]);
  },
);

test('a large message is not starved by a stream of small ones', async () => {
  const channel = Channel.create({ capacity: MiB });
  const flood = (lib, buffer) => {
    const own = lib.Channel.attach(buffer);
    while (lib.codeOf(() => own.sendSync(new Uint8Array(1000))) === 'no error');
  };
  const slowly = (lib, buffer) => {
    let large = 0;
    lib.Channel.attach(buffer).consumeSync((bytes) => (large += lib.bytesOf(1, 3000) && bytes.length > 1000));
    return large;
  };
  const [receiver] = [slowly, flood, flood].map((job) => spawn(job, channel.buffer));
  await until(() => channel.size > 500, 'the channel is busy');
  for (const size of [MiB / 2, MiB]) await channel.send(new Uint8Array(size));
  channel.sendSync(new Uint8Array(MiB));
  channel.close();
  expect(await receiver.result).toBe(3);
});

test('destroy wakes a blocked sender and a blocked receiver, which had seldom woken meanwhile', async () => {
  const [full, empty] = [1, 2].map(() => Channel.create({ capacity: MiB, maxMessages: 1 }));
  full.sendSync('x');
  const waits = sharedWords(2);
  const block = (lib, { buffer, lane, counts }) => {
    const { wait } = Atomics;
    let waited = 0;
    Atomics.wait = (...args) => (Atomics.add(counts, lane, 1), (waited += args[3]), wait(...args));
    const own = lib.Channel.attach(buffer);
    return [lib.codeOf(() => (lane === 0 ? own.sendSync('y') : own.receiveSync())), waited / counts[lane] > 30];
  };
  const results = [full, empty].map(({ buffer }, lane) => spawn(block, { buffer, lane, counts: waits }).result);
  await until(() => waits.every((count) => count > 10), 'both sleep');
  for (const channel of [full, empty]) channel.destroy();
  expect(await Promise.all(results)).toEqual([
    ['ERR_ZS_CLOSED', true],
    ['ERR_ZS_CLOSED', true],
  ]);
});
