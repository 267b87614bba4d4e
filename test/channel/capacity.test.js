/** Tests how much a small channel holds, whatever the sizes of its messages. */
import { expect, test } from 'vitest';
import { Channel } from 'zsmalloc/channel';
import { bytesOf, MiB, same, SEED, seeded } from '../support/helpers.js';

const KiB = 1024;

/** Sends until the first refusal, checks what arrives, and returns the bytes that the channel held. */
function fill(capacity, sizeAt) {
  const channel = Channel.create({ capacity });
  const messageAt = (i, size) => (i % 3 ? bytesOf(i, size) : 'x'.repeat(size));
  const sent = [];
  for (let message; channel.trySend((message = messageAt(sent.length, sizeAt(sent.length))));) sent.push(message);
  channel.check();
  channel.close();
  const received = Array.from({ length: sent.length >> 1 }, () => channel.tryReceive());
  channel.consumeSync((message) => received.push(message.slice()));
  expect(sent.findIndex((message, i) => !(i % 3 ? same(message, received[i]) : message === received[i]))).toBe(-1);
  return sent.reduce((sum, { length }) => sum + length, 0);
}

test.each([256 * KiB, MiB])(`a channel of %i bytes is not full early with many sizes (SEED=${SEED})`, (capacity) => {
  const draw = seeded(SEED);
  const mixes = [(i) => (48 * i) % 4096, ...[500, 4096, 9000, 20_000].map((limit) => () => draw(limit))];
  for (const sizeAt of mixes) expect(fill(capacity, sizeAt)).toBeGreaterThan(capacity / 2 - 48 * KiB);
});

test.each([100, 1100, 2100, 4200])('messages that all have %i bytes are packed tightly', (size) => {
  expect(fill(256 * KiB, () => size)).toBeGreaterThan(0.8 * 256 * KiB);
});

test('a few small messages of distinct sizes leave room for a large one', () => {
  const channel = Channel.create({ capacity: 256 * KiB });
  for (let i = 1; i <= 40; i++) expect(channel.trySend(new Uint8Array(48 * i))).toBe(true);
  expect(channel.trySend(new Uint8Array(100 * KiB))).toBe(true);
});

test.each([700, 1712, 3000, 5000])('a few slow jobs of %i bytes leave room for a large send', async (size) => {
  const channel = Channel.create({ capacity: 256 * KiB });
  const count = fill(256 * KiB, () => size) / size;
  for (let i = 0; i < count; i++) channel.sendSync(new Uint8Array(size).fill(Number(i % Math.ceil(count / 8) === 0)));
  let sent;
  const isSent = new Promise((resolve) => (sent = resolve));
  const consuming = channel.consume((job) => job[0] === 1 && isSent, { concurrency: 16 });
  await channel.send(new Uint8Array(128 * KiB), { signal: AbortSignal.timeout(10_000) });
  sent();
  await Promise.all([channel.end(), consuming]);
  expect(channel.pending).toBe(0);
});

test.each([100, 3000, 5000, MiB])('a message of %i bytes is lent with no copy where there is room', (size) => {
  const [channel, isShared] = [Channel.create({ capacity: 16 * MiB }), []];
  channel.sendSync(new Uint8Array(size));
  channel.close();
  channel.consumeSync((bytes) => isShared.push(bytes.buffer === channel.buffer));
  expect(isShared).toEqual([true]);
});

test('bytes that were transferred away are refused, and not sent as an empty message', () => {
  const [channel, bytes] = [Channel.create({ capacity: MiB }), new Uint8Array(8)];
  structuredClone(bytes, { transfer: [bytes.buffer] });
  expect(() => channel.trySend(bytes)).toThrow(/not detached/);
  expect([channel.trySend(new Uint8Array(0)), channel.size]).toEqual([true, 1]);
});
