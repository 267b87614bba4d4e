import assert from 'node:assert/strict';
import { createSecretKey } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { BlockList } from 'node:net';
import { runInNewContext } from 'node:vm';
import { MessageChannel } from 'node:worker_threads';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import { structured } from 'zsmalloc/values';
import { MiB, SEED } from '../support/helpers.js';
import { versionOneValues } from './fixtures/version-1.js';
import { assertSameGraph, build, plans } from './oracle.js';
import { inProcess } from './threads.js';

const roundTrip = (value) => structured.decode(structured.encode(value));

function refusalOf(value) {
  try {
    structured.encode(value);
    return 'no error';
  } catch ({ code, message }) {
    return `${code} ${message}`;
  }
}

test.each([
  ['this realm', globalThis],
  ['another realm', runInNewContext('globalThis')],
])('a value of %s comes back as structuredClone gives it', (_, realm) => {
  const holds = (plan) => {
    const value = build(plan, realm);
    assertSameGraph(roundTrip(value), structuredClone(value));
  };
  fc.assert(fc.property(plans, holds), { seed: SEED, numRuns: 600 });
});

test('getters run once, and classes, symbol keys and hidden properties go as in structuredClone', () => {
  let calls = 0;
  class Point {
    x = 1;
    [Symbol.iterator] = 2;
    get y() {
      return 3;
    }
  }
  const error = Object.assign(new (class extends RangeError {})('far'), { code: 'E_FAR' });
  const value = {
    point: new Point(),
    empty: new (class {})(),
    get counted() {
      return Math.min(1, ++calls);
    },
    hidden: Object.defineProperty({}, 'secret', { value: () => {} }),
    match: /(?<first>b)/.exec('abc'),
    list: new (class extends Array {})(1, 2),
    floats: new (class extends Float32Array {})([1, 2]),
    errors: [error, new AggregateError([error], 'all'), new Error('outer', { cause: error })],
  };
  const copy = roundTrip(value);
  expect(calls).toBe(1);
  assertSameGraph(copy, structuredClone(value));
});

test('only the bytes that views cover are stored, and a lone view owns its whole buffer', () => {
  const huge = new Uint8Array(8 * MiB).fill(7);
  const bytes = structured.encode([huge.subarray(1, 4), new Float64Array(huge.buffer, 4 * MiB, 1)]);
  expect(bytes.length).toBeLessThan(80);
  expect(bytes.filter((byte, at) => byte === 7 && at >= bytes.length - 16)).toHaveLength(11);
  const copy = roundTrip(Buffer.from('from the slab'));
  expect([copy.constructor, copy.byteOffset, copy.buffer.byteLength]).toEqual([Uint8Array, 0, 13]);
});

test('a view of shared or resizable memory is kept as a copy of its bytes', () => {
  const views = [new SharedArrayBuffer(8), new ArrayBuffer(8, { maxByteLength: 16 })].map((buffer) =>
    new Int32Array(buffer).fill(5),
  );
  expect(roundTrip(views)).toStrictEqual([Int32Array.of(5, 5), Int32Array.of(5, 5)]);
});

test('what is decoded shares nothing with its bytes, which may be any view at any alignment', () => {
  const encoded = structured.encode({ numbers: Float64Array.of(1, 2), text: 'é'.repeat(100) });
  for (const buffer of [new ArrayBuffer(300), new SharedArrayBuffer(300)]) {
    const bytes = Buffer.from(buffer, 3, encoded.length).fill(encoded);
    const value = structured.decode(bytes);
    bytes.fill(0);
    expect(value).toEqual({ numbers: Float64Array.of(1, 2), text: 'é'.repeat(100) });
  }
});

test('a long description, and many objects of many shapes', () => {
  const value = [
    'é'.repeat(MiB),
    Array.from({ length: 3000 }, (_, i) => ({ id: i, [`key${i % 20}`]: i / 3 })),
    -(7n ** 5000n),
  ];
  assert.deepEqual(roundTrip(value), value);
  expect(roundTrip('after')).toBe('after');
});

describe('a refusal', () => {
  const transferred = (make) => {
    const buffer = new ArrayBuffer(8);
    const value = make(buffer);
    structuredClone(buffer, { transfer: [buffer] });
    return value;
  };
  const { port1 } = new MessageChannel();
  port1.close();

  test.each(
    [
      ['a function', () => {}],
      ['a symbol', Symbol('s')],
      ['a proxy', new Proxy({}, {})],
      ['an object of class MessagePort', port1],
      ['an object of class Promise', Promise.resolve()],
      ['an object of class WeakMap', new WeakMap()],
      ['an object of class WeakRef', new WeakRef({})],
      ['an object of class URL', new URL('file:///')],
      ['an object of class Blob', new Blob([])],
      ['an object of class SecretKeyObject', createSecretKey('key')],
      ['an object of class BlockList', new BlockList()],
      ['an object of class Symbol', Object(Symbol('s'))],
      ['an object of class Generator', (function* () {})()],
      ['an object of class Map', { [Symbol.toStringTag]: 'Map' }],
      ['an object of class Error', { a: 1, [Symbol.toStringTag]: 'Error' }],
      ['an object of class Date', { [Symbol.toStringTag]: 'Date' }],
      ['an object of class ArrayBuffer', { [Symbol.toStringTag]: 'ArrayBuffer', byteLength: 8 }],
      ['a SharedArrayBuffer', new SharedArrayBuffer(8)],
      ['a resizable ArrayBuffer', new ArrayBuffer(8, { maxByteLength: 16 })],
      ['an ArrayBuffer that was transferred', transferred((buffer) => buffer)],
      ['a view whose buffer was transferred', transferred((buffer) => new Int32Array(buffer))],
      ['a view whose buffer was transferred', transferred((buffer) => new DataView(buffer))],
    ].map(([what, part]) => [what, { list: [0, part] }]),
  )('names %s', (what, value) => {
    expect(refusalOf(value)).toContain(`ERR_ZS_INVALID_ARGUMENT value.list[1] is ${what}`);
  });

  const fn = () => {};
  test.each([
    ['value', fn],
    ['value["a b"]["\\u001b[2J"]', { 'a b': { '\u001b[2J': fn } }],
    ['value.get("key").values()[1]', new Map([['key', new Set([1, fn])]])],
    [
      'value.keys()[1]',
      new Map([
        [1, 1],
        [fn, 1],
      ]),
    ],
    ['value.values()[0][0]', new Map([[{}, [fn]]])],
    ['value[5].extra', Object.assign([], { 5: Object.assign([1], { extra: fn }) })],
    ['value.cause.retry', new Error('failed', { cause: { retry: fn } })],
  ])('gives the path %s', (path, value) => {
    expect(refusalOf(value)).toContain(`ERR_ZS_INVALID_ARGUMENT ${path} is a function`);
  });

  test("is not made of a getter's own error", () => {
    const error = new RangeError('mine');
    const value = {
      get broken() {
        throw error;
      },
    };
    assert.throws(
      () => structured.encode([value]),
      (thrown) => thrown === error,
    );
  });

  test('meets a getter that transfers an array which was already seen', () => {
    const bytes = new Uint8Array(8);
    const value = {
      bytes,
      get later() {
        return structuredClone(bytes, { transfer: [bytes.buffer] }).length;
      },
    };
    expect(refusalOf(value)).toMatch(/^ERR_ZS_INVALID_ARGUMENT An array of the value was transferred/);
  });

  test.each([
    ['objects', (inner) => ({ next: inner })],
    ['arrays', (inner) => [inner]],
    ['maps', (inner) => new Map([[0, inner]])],
    ['errors', (cause) => new Error('', { cause })],
  ])('comes at 501 levels of %s, with a short path, and not at 500', (_, wrap) => {
    let value = 'core';
    for (let depth = 0; depth < 500; depth++) value = wrap(value);
    const bytes = structured.encode(value);
    expect(Buffer.compare(structured.encode(structured.decode(bytes)), bytes)).toBe(0);
    expect(refusalOf(wrap(value))).toMatch(
      /^ERR_ZS_INVALID_ARGUMENT value.{20,150} is nested deeper than the limit, 500/,
    );
  });
});

test('it works with frozen prototypes, and with no code from strings', () => {
  const { stdout, stderr } = inProcess(
    ({ structured }) => {
      Object.freeze(Object.prototype);
      const value = JSON.parse('{ "constructor": 1, "__proto__": { "toString": 2 } }');
      console.log(
        JSON.stringify(
          structured.decode(
            structured.encode(
              Array(5)
                .fill(0)
                .map(() => ({ ...value })),
            ),
          )[4],
        ),
      );
    },
    ['--disallow-code-generation-from-strings'],
  );
  expect(stdout + stderr).toBe('{"constructor":1,"__proto__":{"toString":2}}\n');
});

describe('version 1', () => {
  // Never make this file anew. A later version gets a file of its own.
  const snapshot = readFileSync(new URL('./fixtures/version-1.snapshot', import.meta.url));

  test("a snapshot's values are read whole", async () => {
    const cache = SharedCache.create({ capacity: MiB });
    const expected = Object.entries(versionOneValues());
    expect(await cache.load([snapshot])).toBe(expected.length);
    const values = cache.namespace('v:', { encoding: structured });
    for (const [key, value] of expected) assertSameGraph(values.get(key), structuredClone(value));
  });

  test('the example in docs/structured.md has these very bytes', () => {
    const page = readFileSync(new URL('../../docs/structured.md', import.meta.url), 'utf8');
    const hex = [...page.matchAll(/^((?:[\da-f]{2} )+) /gm)].map(([, line]) => line.replaceAll(' ', '')).join('');
    expect(Buffer.from(structured.encode({ id: 7, data: Uint16Array.of(1, 2) })).toString('hex')).toBe(hex);
  });
});
