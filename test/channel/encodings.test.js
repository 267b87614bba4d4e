/** Tests the option `encoding` of a channel. */
import { deserialize, serialize } from 'node:v8';
import { expect, test } from 'vitest';
import { Channel } from 'zsmalloc/channel';
import { codeOf, hasNames, memoryFolder, MiB } from '../support/helpers.js';

const create = (encoding, options) => Channel.create({ capacity: MiB, encoding, ...options });
const v8 = { encode: serialize, decode: deserialize };

const RECEIVERS = {
  tryReceive: (channel) => Array.from({ length: channel.size }, () => channel.tryReceive()),
  receiveSync: (channel) => Array.from({ length: channel.size }, () => channel.receiveSync()),
  receive: (channel) => Promise.all(Array.from({ length: channel.size }, () => channel.receive())),
  async iterator(channel, seen = []) {
    for await (const message of channel) seen.push(message);
    return seen;
  },
  consume: (channel, seen = []) => channel.consume((message) => seen.push(message)).then(() => seen),
  consumeSync: (channel, seen = []) => (channel.consumeSync((message) => seen.push(message)), seen),
};

test.each(Object.keys(RECEIVERS))("%s gives decoded values, which are the receiver's to keep", async (way) => {
  const cases = [
    ['json', [{ id: 1, list: ['é', '\ud800'] }, null, 0, '', false, 'x'.repeat(200_000)]],
    ['string', ['', '€', '"']],
    [v8, [new Map([[1n, new Date(0)]]), null, Uint16Array.of(1, 2), Uint16Array.of(3, 4)]],
    [{ encode: (n) => n.toString(16), decode: (bytes) => parseInt(Buffer.from(bytes), 16) }, [255, 0, 7]],
  ];
  for (const [encoding, values] of cases) {
    const sender = create(encoding);
    for (const [i, value] of values.entries()) await sender[['trySend', 'sendSync', 'send'][i % 3]](value);
    await sender.end();
    const seen = await RECEIVERS[way](Channel.attach(sender.buffer, { encoding }));
    expect(seen).toEqual(values);
    expect(seen.some((value) => value?.buffer instanceof SharedArrayBuffer)).toBe(false);
  }
});

test("the encoding belongs to one object, and 'bytes' lends", () => {
  const json = create('json');
  const [plain, text, bytes] = [undefined, 'string', 'bytes'].map((encoding) =>
    Channel.attach(json.buffer, { encoding }),
  );
  json.sendSync([1]);
  bytes.sendSync(Buffer.from('[2]'));
  plain.sendSync(Buffer.from('é'));
  json.sendSync(4);
  expect([plain, json, text].map((channel) => channel.tryReceive())).toEqual(['[1]', [2], 'é']);
  json.close();
  const seen = [];
  bytes.consumeSync((view) => seen.push([...view], view.buffer === json.buffer));
  expect(seen).toEqual([[52], true]);
  expect([json.buffer, json.buffer].map(Channel.attach).map(({ closed }) => closed)).toEqual([true, true]);
});

test('a send that waits has encoded its value already, into bytes of its own', async () => {
  const reused = new Uint8Array(1);
  const channel = create({ encode: ({ n }) => reused.fill(n), decode: ([n]) => n }, { maxMessages: 1 });
  const value = { n: 0 };
  for (; value.n < 3; value.n++) void channel.send(value);
  expect([await channel.receive(), await channel.receive(), await channel.receive()]).toEqual([0, 1, 2]);
});

test('what cannot be encoded is refused, and so is a bad encoding', async () => {
  const cycle = [];
  cycle.push(cycle);
  const cases = [
    ['json', [undefined, 1n, cycle, () => {}, Promise.resolve()]],
    ['string', [1, new Uint8Array(1), '\ud800']],
    ['bytes', ['text', [1]]],
    [v8, [undefined, () => {}]],
    [{ encode: () => 1, decode: String }, [1]],
  ];
  for (const [encoding, values] of cases) {
    const channel = create(encoding);
    for (const value of values) {
      expect(codeOf(() => channel.trySend(value))).toBe('ERR_ZS_INVALID_ARGUMENT');
      await expect(channel.send(value)).rejects.toThrow(/^The message cannot be encoded/);
    }
    expect(channel.pending).toBe(0);
  }
  const { buffer } = create();
  for (const options of [{ encoding: 'xml' }, { encoding: null }, { encoding: {} }, { encodng: 'json' }]) {
    expect(codeOf(() => Channel.attach(buffer, options))).toBe('ERR_ZS_INVALID_ARGUMENT');
    expect(codeOf(() => create(undefined, options))).toBe('ERR_ZS_INVALID_ARGUMENT');
  }
});

test.each(Object.keys(RECEIVERS))('%s leaves a message that it cannot decode in the channel', async (way) => {
  for (const encoding of ['json', { encode: String, decode: () => undefined }]) {
    const plain = create();
    plain.sendSync('{');
    plain.close();
    const receiving = (async () => RECEIVERS[way](Channel.attach(plain.buffer, { encoding })))();
    await expect(receiving).rejects.toMatchObject({ code: 'ERR_ZS_INVALID_ARGUMENT', cause: expect.any(Error) });
    expect(plain.tryReceive()).toBe('{');
  }
});

test('a decoder that calls its own channel loses nothing', async () => {
  const decode = (bytes) => (channel.tryReceive(), channel.size, bytes[0]);
  const channel = create({ encode: (n) => Uint8Array.of(n), decode });
  const first = channel.receive();
  for (const n of [1, 2]) channel.sendSync(n);
  expect([await first, channel.tryReceive(), channel.pending]).toEqual([1, 2, 0]);
});

test.runIf(hasNames)('open takes an encoding, which is no option of the named channel', () => {
  const directory = memoryFolder();
  const open = (options) => Channel.open('jobs', { directory, ...options });
  expect(codeOf(() => open({ capacity: MiB, encoding: 'xml' }))).toBe('ERR_ZS_INVALID_ARGUMENT');
  expect(codeOf(() => open({ encoding: 'json' }))).toBe('ERR_ZS_NOT_FOUND');
  const maker = open({ capacity: MiB, encoding: 'json' });
  for (const id of [1, 2]) maker.sendSync({ id });
  expect([open({ encoding: 'json' }).tryReceive(), open({ capacity: MiB }).tryReceive()]).toEqual([
    { id: 1 },
    '{"id":2}',
  ]);
  maker.destroy();
});
