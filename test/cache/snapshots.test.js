import assert from 'node:assert/strict';
import { createReadStream, createWriteStream, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { crc32 } from 'node:zlib';
import { afterEach, expect, test, vi } from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import { bytesOf, MiB, same, SEED, seeded, sharedWords, spawn, tempFolder, until } from '../support/helpers.js';

const create = (options) => SharedCache.create({ capacity: MiB, ...options });
const fileOf = (cache) => Buffer.concat([...cache.dump()]);
const contents = (cache) => new Map([...cache].map(([key, value]) => [key, Buffer.from(value).toString('hex')]));
const failure = (promise) =>
  promise.then(
    () => 'no error',
    ({ code, message }) => `${code} ${message}`,
  );
afterEach(() => vi.useRealTimers());

// Never make this file anew. A later version gets a file of its own.
const VERSION_1 = readFileSync(new URL('./fixtures/version-1.snapshot', import.meta.url));

test('a file of version 1 loads whole', async () => {
  vi.useFakeTimers({ toFake: ['Date'], now: Date.UTC(2030, 0) });
  const cache = create();
  expect(await cache.load([VERSION_1])).toBe(6);
  const texts = ['', 'plain', 'näive', '€\ud800', 'until 2100'].map((key) => cache.getString(key));
  expect(texts).toEqual(['empty key', 'value', '', 'wide', 'later']);
  expect(same(cache.get('bytes'), bytesOf(1, 5000))).toBe(true);
  const lifetimes = ['plain', 'until 2100', 'until 2020'].map((key) => cache.remainingTtlMs(key));
  expect(lifetimes).toEqual([Infinity, Date.UTC(2100, 0) - Date.UTC(2030, 0), undefined]);
});

/** Puts the checksums after these parts, as the specification says. */
function sealed(...parts) {
  let crc = 0;
  return Buffer.concat(
    parts.flatMap((part) => [part, new Uint8Array(Uint32Array.of((crc = crc32(part, crc))).buffer)]),
  );
}

const HEADER = Buffer.from('ZSCACHE\x1a\x01\0\0\0', 'latin1');
const head = (kind, keyBytes, valueBytes, number) =>
  Buffer.concat(
    [Uint16Array.of(kind, keyBytes), Uint32Array.of(valueBytes), Float64Array.of(number)].map(({ buffer }) =>
      Buffer.from(buffer),
    ),
  );

test('what is written is what the specification says', () => {
  expect(fileOf(create().set('key', 'value'))).toEqual(
    sealed(HEADER, head(1, 3, 5, 0), Buffer.from('keyvalue'), head(3, 0, 0, 1)),
  );
});

test('a snapshot goes through a file into a cache with other options', async () => {
  const cache = create({ capacity: 32 * MiB, dictionary: 'auto' })
    .set('large', bytesOf(1, 3 * MiB))
    .set('zeros', new Uint8Array(MiB));
  for (let i = 0; i < 20_000; i++)
    cache.set(`key ${i}`, `a value that is much like the others, ${i}`, { ttlMs: 1e7 + i });
  const file = join(tempFolder(), 'cache');
  await pipeline(cache.dump(), createWriteStream(file));
  const other = create({ capacity: 32 * MiB, pageSize: 16384, compression: 'none', ttlMs: 1 });
  expect(await other.load(createReadStream(file))).toBe(20_002);
  expect(contents(other)).toEqual(contents(cache));
  expect(other.remainingTtlMs('key 7') - cache.remainingTtlMs('key 7')).toBeLessThan(1000);
  expect(cache.stats()).toMatchObject({ hits: 0, misses: 0 });
  expect(await create({ maxEntries: 100 }).load(readFileSync(file))).toBe(20_001);
  expect(await failure(create({ whenFull: 'throw' }).load(createReadStream(file)))).toMatch(/^ERR_ZS_OUT_OF_MEMORY/);
});

test.each([
  ['is empty', Buffer.alloc(0)],
  ['no snapshot', Buffer.from('{}')],
  ['no snapshot', Buffer.alloc(100)],
  ['version 2, which is newer', Buffer.from(VERSION_1).fill(2, 8, 9)],
  ['cut off', VERSION_1.subarray(0, -20)],
  ['after its end', Buffer.concat([VERSION_1, Buffer.alloc(1)])],
  ['damaged', sealed(HEADER, head(1, 1, 2 ** 32 - 1, 0))],
  ['damaged', sealed(HEADER, head(2, 3, 0, 0))],
  ['damaged', sealed(HEADER, head(1, 1, 0, NaN))],
  ['damaged', sealed(HEADER, head(3, 0, 0, 1))],
  ['cut off', sealed(HEADER, head(1, 1, 64 * MiB, 0))],
])('a bad file says why: %s', async (cause, bytes) => {
  expect(await failure(create().load([bytes]))).toMatch(new RegExp(`^ERR_ZS_BAD_SNAPSHOT .*${cause}`));
});

test('what is no snapshot at all is a wrong argument', async () => {
  for (const chunks of [undefined, 'file name', {}, ['text']])
    expect(await failure(create().load(chunks))).toMatch(/^ERR_ZS_INVALID_ARGUMENT/);
});

test(`chunks may be cut anywhere, and no change to a file gives a wrong value (SEED=${SEED})`, async () => {
  const draw = seeded(SEED);
  const cache = create();
  for (let i = 0; i < 30; i++) cache.set(i % 3 ? `key ${i}` : `€ ${i}`, bytesOf(i, draw(i % 10 ? 60 : 6000)));
  const [file, right] = [fileOf(cache), contents(cache)];
  const target = create();
  const changes = [
    (at) => file.subarray(0, at),
    (at) => Buffer.from(file).fill(file[at] ^ (1 << draw(8)), at, at + 1),
    (at) => Buffer.concat([file.subarray(0, at), file.subarray(at + 1 + draw(200))]),
    (at) => Buffer.concat([file.subarray(0, at), bytesOf(at, 1 + draw(40)), file.subarray(at)]),
    () => file,
  ];
  for (let round = 0; round < 1500; round++) {
    const bytes = changes[round % 5](draw(draw(4) ? file.length : 200));
    const cuts = [0, ...Array.from({ length: draw(60) }, () => draw(bytes.length + 1)), bytes.length].toSorted(
      (a, b) => a - b,
    );
    target.clear();
    const outcome = await failure(target.load(cuts.slice(1).map((end, i) => bytes.subarray(cuts[i], end))));
    assert.match(outcome, bytes === file ? /no error/ : /^ERR_ZS_BAD_SNAPSHOT/);
    for (const [key, value] of contents(target)) assert.equal(value, right.get(key));
    assert.equal(target.size, bytes === file ? 30 : Number(/The (\d+) entries/.exec(outcome)?.[1] ?? 0));
  }
});

test('each key that is present throughout is dumped once, while another thread replaces them', async () => {
  const cache = create({ capacity: 64 * MiB, maxEntries: 600 });
  const signals = sharedWords(2);
  const rewrite = (lib, data) => {
    const own = lib.SharedCache.attach(data.buffer);
    for (let i = 0; Atomics.load(data.signals, 0) === 0; i = Atomics.add(data.signals, 1, 1))
      own.set(`${i % 300}`, lib.bytesOf(i % 300, (i * 7919) % 60_000));
  };
  const writer = spawn(rewrite, { buffer: cache.buffer, signals });
  await until(() => signals[1] > 301, 'all are there');
  for (let round = 0; round < 5; round++) {
    const copy = create({ capacity: 32 * MiB });
    expect([await copy.load(cache.dump()), copy.size]).toEqual([300, 300]);
    for (const [key, value] of copy) assert(same(value, bytesOf(Number(key), value.length)));
  }
  signals[0] = 1;
  await writer.result;
});
