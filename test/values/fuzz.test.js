import assert from 'node:assert/strict';
import { serialize } from 'node:v8';
import fc from 'fast-check';
import { Packr } from 'msgpackr';
import { afterEach, expect, test } from 'vitest';
import { Pool } from 'zsmalloc';
import { borrow, copyOf, structured } from 'zsmalloc/values';
import { checksumOf } from '../../dist/src/values/format.js';
import { bytesOf, codeOf, MiB, SEED, seeded } from '../support/helpers.js';
import { versionOneValues } from './fixtures/version-1.js';
import { build, plans } from './oracle.js';

const INVALID = 'ERR_ZS_INVALID_ARGUMENT';
const packer = new Packr({ useRecords: false });
const samples = Object.values(versionOneValues()).map((value) => Buffer.from(structured.encode(value)));
const descriptionEnd = (bytes) => 12 + bytes.readUInt32LE(8);

/** Makes the checksum right again, so that the damage gets past it to the parser. */
function reseal(bytes) {
  bytes.writeInt32LE(checksumOf(bytes, 8, Math.min(bytes.length, descriptionEnd(bytes))), 4);
  return bytes;
}

/** A sound header around any description, followed by one buffer of `bufferLength` bytes. */
function wrap(description, bufferLength) {
  const end = 12 + description.length;
  const bytes = Buffer.alloc(bufferLength === undefined ? end : Math.ceil(end / 16) * 16 + bufferLength);
  bytes.write('zsv\x01');
  bytes.writeUInt32LE(description.length, 8);
  bytes.set(description, 12);
  return reseal(bytes);
}

const PROTOTYPES = [Object, Array, Map, Set, Error, Function, Uint8Array].map(({ prototype }) => prototype);
const prototypeState = () =>
  PROTOTYPES.flatMap((each) => [
    Object.getPrototypeOf(each),
    ...Reflect.ownKeys(each).flatMap((key) => [key, Object.getOwnPropertyDescriptor(each, key).value]),
  ]);
const pristine = prototypeState();
afterEach(() => {
  const state = prototypeState();
  assert(state.length === pristine.length && state.every((part, i) => part === pristine[i]), 'a prototype has changed');
});

/** Whatever is accepted must be plain data, whose objects have the prototypes that a clone's have. */
function assertDataOrRefusal(bytes) {
  let value;
  const code = codeOf(() => (value = structured.decode(bytes)));
  if (code !== 'no error')
    return assert([INVALID, 'ERR_ZS_UNSUPPORTED'].includes(code), `${code} for ${Buffer.from(bytes).toString('hex')}`);
  const seen = new Set([value]);
  for (const part of seen) {
    if (typeof part !== 'object' || part === null) continue;
    const prototype = Object.getPrototypeOf(part);
    assert.equal(prototype, globalThis[prototype.constructor.name].prototype);
    for (const inner of part instanceof Map || part instanceof Set ? [...part] : Object.values(part)) seen.add(inner);
  }
}

test('foreign bytes are refused', () => {
  const foreign = [
    [],
    [0],
    Buffer.from('{"a":1,"b":2,"c":3}'),
    serialize({ a: 'long enough' }),
    packer.pack([1, [], []]),
    bytesOf(SEED, 5000),
  ];
  for (const bytes of foreign)
    expect(() => structured.decode(Uint8Array.from(bytes))).toThrow(/are not an encoded value/);
  expect([undefined, 'text', 5, {}].map((given) => codeOf(() => structured.decode(given)))).toEqual(
    Array(4).fill(INVALID),
  );
  expect(() => structured.decode(Buffer.from(samples[0]).fill(2, 3, 4))).toThrow(
    /are of version 2, and this code reads 1/,
  );
});

test('every cut, every extension, and every changed byte outside the arrays is refused', () => {
  const draw = seeded(SEED);
  for (const sample of samples) {
    const damaged = [Buffer.concat([sample, Buffer.of(0)])];
    for (let at = 0; at < sample.length; at++) damaged.push(sample.subarray(0, at));
    for (let at = 0; at < descriptionEnd(sample); at++)
      damaged.push(Buffer.from(sample).fill(sample[at] ^ (1 + draw(255)), at, at + 1));
    expect(new Set(damaged.map((bytes) => codeOf(() => structured.decode(bytes)))), `SEED=${SEED}`).toEqual(
      new Set([INVALID]),
    );
  }
});

test('damage behind a sound checksum gives data or a coded error', () => {
  const edits = fc.array(fc.tuple(fc.nat(), fc.oneof(fc.nat(16), fc.nat(255))), { minLength: 1, maxLength: 3 });
  const holds = (plan, rounds) => {
    const sound = structured.encode(build(plan));
    for (const round of rounds) {
      const bytes = Buffer.from(sound);
      for (const [at, byte] of round) bytes[8 + (at % (descriptionEnd(Buffer.from(sound)) - 8))] = byte;
      assertDataOrRefusal(reseal(bytes));
    }
  };
  fc.assert(fc.property(plans, fc.array(edits, { minLength: 20 }), holds), { seed: SEED, numRuns: 250 });
});

const { item } = fc.letrec((tie) => ({
  item: fc.oneof(
    { depthSize: 'small' },
    fc.nat(20),
    fc.constantFrom(
      null,
      -1,
      0.5,
      NaN,
      2 ** 32 - 1,
      '',
      'ff',
      '"x"',
      '{}',
      '__proto__',
      'length',
      ['__proto__'],
      ['constructor'],
      {},
      Buffer.of(1),
      new Date(0),
      undefined,
    ),
    {
      weight: 3,
      arbitrary: fc.tuple(fc.nat(16), fc.array(tie('item'), { maxLength: 4 })).map(([tag, rest]) => [tag, ...rest]),
    },
  ),
}));

test('a made-up description gives data or a coded error', () => {
  const holds = (root, exposed) => assertDataOrRefusal(wrap(packer.pack([root, [16], exposed]), 16));
  fc.assert(fc.property(item, fc.constantFrom([], [0], [1]), holds), { seed: SEED, numRuns: 4000 });
});

test('no view of a loan reaches outside its own object, and a refused loan holds nothing', () => {
  const pool = Pool.create({ capacity: MiB });
  const holds = (kind, start, length) => {
    const shared = {
      buffer: pool.buffer,
      handle: pool.put(wrap(packer.pack([[5, kind, 0, start, length], [16], []]), 16)),
    };
    const object = pool.withMapped(shared.handle, 'ro', (view) => view);
    const isInside = (view) =>
      view.byteOffset >= object.byteOffset + object.length - 16 &&
      view.byteOffset + view.byteLength <= object.byteOffset + object.length;
    const code = codeOf(() => assert(borrow(shared, isInside)));
    assert(['no error', INVALID].includes(code), code);
    assert.equal(
      codeOf(() => copyOf(shared)),
      code,
    );
    pool.free(shared.handle);
    assert.equal(pool.totalPages, 0);
  };
  const number = fc.integer({ min: -2, max: 18 });
  fc.assert(fc.property(fc.nat(11), number, number, holds), { seed: SEED, numRuns: 500 });
});

test('a few bytes cannot ask for much memory or stack', () => {
  const nested = (depth) =>
    Buffer.concat([Buffer.of(0x93), Buffer.alloc(2 * depth, Buffer.of(0x92, 1)), Buffer.of(0, 0x90, 0x90)]);
  const hostile = [
    wrap(nested(1001)),
    wrap(nested(200_000)),
    wrap(Buffer.alloc(50_000, Buffer.of(0xdd, 0x01, 0xff, 0xff, 0xff))),
    wrap(Buffer.of(0x93, 0xdb, 0xff, 0xff, 0xff, 0xff)),
    wrap(packer.pack([null, [2 ** 40], [0]]), 16),
  ];
  expect(hostile.map((bytes) => codeOf(() => structured.decode(bytes)))).toEqual(hostile.map(() => INVALID));
  expect(codeOf(() => structured.decode(wrap(nested(1000))))).toBe('no error');
  // Each of these would take 240 MB if its holes were allocated.
  const sparse = wrap(packer.pack([[1, ...Array(1000).fill([2, 30_000_000, []])], [], []]));
  expect(structured.decode(sparse)[999]).toHaveLength(30_000_000);
});
