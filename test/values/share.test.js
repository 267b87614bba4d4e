import assert from 'node:assert/strict';
import { totalmem } from 'node:os';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Pool } from 'zsmalloc';
import { borrow, copyOf, release, share } from 'zsmalloc/values';
import { bytesOf, codeOf, hasNames, memoryFolder, MiB, same, SEED, until } from '../support/helpers.js';
import { assertSameGraph, build, plans } from './oracle.js';
import { inProcess, spawn } from './threads.js';

const OPTIONS = { capacity: 4 * MiB, maxObjectSize: 4 * MiB };
const KINDS = [['an unnamed', (options) => Pool.create({ ...OPTIONS, ...options })]];
if (hasNames)
  KINDS.push(['a named', (options) => Pool.open('values', { ...OPTIONS, ...options, directory: memoryFolder() })]);

/** Whether the array lies in the pool, and not in a copy. */
const isLent = (pool, array) => array.buffer.byteLength > pool.capacity;

describe.each(KINDS)('in %s pool', (_, create) => {
  test('a loan and a copy are what structuredClone gives', () => {
    const pool = create();
    const holds = (plan) => {
      const value = build(plan);
      const shared = share(pool, value);
      assertSameGraph(copyOf(shared), structuredClone(value));
      borrow(structuredClone(shared), (lent) => assertSameGraph(lent, structuredClone(value), { isLoan: true }));
      release(shared);
    };
    fc.assert(fc.property(plans, holds), { seed: SEED, numRuns: 200 });
    expect(pool.totalPages).toBe(0);
    pool.check();
  });

  test('a value is one object, and its arrays are lent in place and aligned', () => {
    const pool = create();
    const value = { odd: bytesOf(1, 3), deep: new Map([['key', [new Float64Array(50_000).fill(0.5)]]]) };
    const shared = share(pool, value);
    value.odd.fill(0);
    assert.deepEqual(structuredClone(shared), shared);
    expect([Object.keys(shared), [...pool.handles()]]).toEqual([['buffer', 'handle'], [shared.handle]]);
    borrow(shared, ({ odd, deep }) => {
      const [floats] = deep.get('key');
      expect([same(odd, bytesOf(1, 3)), odd.byteOffset % 16, floats.byteOffset % 16]).toEqual([true, 0, 0]);
      pool.write(shared.handle, Float64Array.of(9), pool.sizeOf(shared.handle) - 8);
      expect([floats[0], floats.at(-1)]).toEqual([0.5, 9]);
      expect(copyOf(share(pool, floats.subarray(-2)))).toEqual(Float64Array.of(0.5, 9));
    });
    const copy = copyOf(shared).odd;
    expect(structuredClone(copy, { transfer: [copy.buffer] })).toEqual(bytesOf(1, 3));
  });

  test('a loan ends with its function, its promise or its end, and outlasts a release', async () => {
    const pool = create();
    const bytes = bytesOf(1, MiB);
    const failure = new Error('mine');
    const shared = share(pool, bytes);
    expect(borrow(shared, (lent) => lent.length)).toBe(MiB);
    expect(() => borrow(shared, () => assert.fail(failure))).toThrow(failure);
    await expect(borrow(shared, () => Promise.reject(failure))).rejects.toBe(failure);
    const [one, other] = [borrow(shared), borrow(shared)];
    let finish;
    const pending = borrow(
      shared,
      async (lent) => (await new Promise((resolve) => (finish = resolve)), same(lent, bytes)),
    );
    release(shared);
    one.end();
    one.end();
    other[Symbol.dispose]();
    pool.free(pool.calloc(2 * MiB));
    expect(pool.totalPages).toBe(257);
    finish();
    expect([await pending, pool.totalPages]).toEqual([true, 0]);
  });

  test('a released value is refused, and disposing of it does nothing', () => {
    const pool = create();
    const scope = pool.openScope();
    const [released, scoped, disposed, last] = [
      share(pool, 1),
      share(pool.joinScope(scope.id), 2),
      share(pool, 3),
      share(pool, 4),
    ];
    release(structuredClone(released));
    expect(scope.close()).toBe(1);
    disposed[Symbol.dispose]();
    for (const shared of [released, scoped, disposed]) {
      shared[Symbol.dispose]();
      for (const call of [borrow, copyOf, release]) {
        assert.throws(() => call(shared), { code: 'ERR_ZS_INVALID_HANDLE', message: /it was released/ });
      }
    }
    expect([codeOf(() => share(scope, 1)), copyOf(last), pool.stats().objects]).toEqual(['ERR_ZS_CLOSED', 4, 1]);
    const loan = borrow(last);
    pool.destroy();
    loan.end();
    last[Symbol.dispose]();
    expect([codeOf(() => borrow(last)), codeOf(() => share(pool, 1))]).toEqual(['ERR_ZS_CLOSED', 'ERR_ZS_CLOSED']);
  });

  test('a value whose pages are not adjacent is lent as a copy', () => {
    const pool = create();
    const pages = Array.from({ length: 1024 }, () => pool.malloc(4096));
    pages.forEach((handle, i) => i % 2 === 0 && pool.free(handle));
    const value = { bytes: bytesOf(1, 100_001), floats: new Float64Array(bytesOf(2, 80_000).buffer) };
    const shared = share(pool, value);
    borrow(shared, (lent) => {
      expect(isLent(pool, lent.floats)).toBe(false);
      assert.deepEqual([lent, copyOf(shared)], [value, value]);
    });
    pool.check();
  });

  test('a worker needs no set-up, keeps one attachment, and gives it up when idle', async () => {
    const pool = create({ maxThreads: 2, maxMappings: 2 });
    const shared = share(pool, { bytes: bytesOf(1, 5000) });
    const worker = spawn(async ({ borrow, bytesOf, copyOf, release, same }, given, post) => {
      let count = 0;
      for (let i = 0; i < 500; i++)
        count += borrow(structuredClone(given), ({ bytes }) => same(bytes, bytesOf(1, 5000)));
      count += same(copyOf(given).bytes, bytesOf(1, 5000));
      release(given);
      post(count);
      await new Promise(() => setInterval(() => {}, 1000));
    }, shared);
    expect(await worker.next()).toBe(501);
    await until(() => pool.stats().threads === 1, 'the worker has detached');
    expect([pool.totalPages, pool.recover()]).toEqual([0, 0]);
  });

  test("a killed borrower's memory comes back, and so does what it had shared in a scope", async () => {
    const pool = create();
    const scope = pool.openScope();
    const task = { input: share(scope, bytesOf(1, 2 * MiB)), scope: scope.id };
    const worker = spawn(
      ({ borrow, Pool, share }, { input, scope: id }, post) =>
        borrow(input, (bytes) => {
          share(Pool.attach(input.buffer).joinScope(id), bytes.subarray(0, 2 ** 20));
          for (post(); ;);
        }),
      task,
    );
    await worker.next();
    await worker.terminate();
    expect(scope.close()).toBe(2);
    await until(
      () => codeOf(() => release(share(pool, new Uint8Array(4 * MiB - 64)))) === 'no error',
      'the pool is free',
    );
    expect(pool.totalPages).toBe(0);
    pool.check();
  });
});

test.runIf(hasNames)('another process borrows and releases a value by its handle', () => {
  const directory = memoryFolder();
  const pool = Pool.open('values', { ...OPTIONS, directory });
  const job = ({ borrow, Pool: Theirs, release }, options, handle) => {
    const shared = { buffer: Theirs.open('values', options).buffer, handle };
    borrow(shared, ({ numbers }) => console.log(numbers.join(), release(shared)));
  };
  const { handle } = share(pool, { numbers: Float64Array.of(1.5, 2) });
  const { stdout, stderr } = inProcess(`(lib) => (${job})(lib, ${JSON.stringify({ directory })}, ${handle})`);
  expect([stdout + stderr, pool.has(handle)]).toEqual(['1.5,2 undefined\n', false]);
});

test.runIf(totalmem() > 8 * 2 ** 30)('an array of 1 GiB is lent in place', () => {
  const pool = Pool.create({ capacity: 1025 * MiB, maxObjectSize: 1025 * MiB, maxObjects: 100 });
  const shared = share(pool, { weights: new Float32Array(2 ** 28).fill(3, -1), last: Int8Array.of(4) });
  const seen = borrow(shared, ({ weights, last }) => [isLent(pool, weights), weights.length, weights.at(-1), last[0]]);
  expect(seen).toEqual([true, 2 ** 28, 3, 4]);
});

test("loans do not keep the thread's last detach from taking effect, and outlast it themselves", () => {
  const pool = Pool.create(OPTIONS);
  const [scoped, kept] = [share(pool.openScope(), 1), share(pool, bytesOf(1, MiB))];
  for (let i = 0; i < 10; i++) borrow(scoped, () => copyOf(scoped));
  const loan = borrow(kept);
  release(kept);
  pool.detach();
  expect(same(loan.value, bytesOf(1, MiB))).toBe(true);
  loan.end();
  expect(Pool.attach(pool.buffer).totalPages).toBe(0);
});

test('a worker whose timers never run stays attached to a few pools only', async () => {
  const pools = Array.from({ length: 30 }, () => Pool.create({ capacity: MiB }));
  const worker = spawn(
    ({ borrow }, all, post) => {
      post(all.reduce((sum, shared) => sum + borrow(shared, (number) => number), 0));
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
    },
    pools.map((pool) => share(pool, 1)),
  );
  expect(await worker.next()).toBe(30);
  expect(pools.filter((pool) => pool.stats().threads === 2)).toHaveLength(8);
});

test('what cannot be stored gets an error that says what to do, and leaves nothing', () => {
  const failure = (pool, value) => {
    try {
      return share(pool, value);
    } catch ({ code, message }) {
      expect(pool.totalPages).toBeLessThan(200);
      return `${code} ${message}`;
    }
  };
  const small = Pool.create({ capacity: MiB });
  expect(failure(small, new Uint8Array(5000))).toMatch(
    /^ERR_ZS_TOO_LARGE .*maxObjectSize is 4096.* with maxObjectSize of at least 5032/,
  );
  expect(failure(small, new Uint8Array(MiB))).toMatch(
    /^ERR_ZS_TOO_LARGE .* with capacity and maxObjectSize of at least/,
  );
  expect(failure(small, new Uint8Array(2000 * MiB))).toMatch(/^ERR_ZS_TOO_LARGE .*share it as several values/);
  expect(failure(small, { run() {} })).toMatch(/^ERR_ZS_INVALID_ARGUMENT value.run is a function/);
  const full = Pool.create({ capacity: MiB, maxObjectSize: MiB });
  share(full, new Uint8Array(600_000));
  expect(failure(full, new Uint8Array(600_000))).toMatch(/^ERR_ZS_OUT_OF_MEMORY /);
});

test('loans of values of one form are independent, and one that is cut short is still refused', () => {
  const pool = Pool.create({ capacity: MiB });
  const valueOf = (byte) => ({ list: [1, { text: 'same' }], bytes: Uint8Array.of(byte, byte) });
  const [one, other] = [share(pool, valueOf(1)), share(pool, valueOf(2))];
  borrow(one, ({ list }) => (list[1].text = list.push('changed')));
  for (const [shared, byte] of [
    [one, 1],
    [other, 2],
  ])
    borrow(shared, (lent) => expect(lent).toEqual(valueOf(byte)));
  const cut = { buffer: pool.buffer, handle: pool.put(pool.read(one.handle).subarray(0, -1)) };
  expect(() => borrow(cut)).toThrow(/are cut short/);
});

test('wrong arguments are refused', () => {
  const pool = Pool.create({ capacity: MiB });
  const shared = share(pool, 1);
  const foreign = { buffer: pool.buffer, handle: pool.put('no value, but long enough') };
  const calls = [
    ...[undefined, null, 5, {}, pool.buffer].map((given) => () => share(given, 1)),
    ...[undefined, null, 5, {}, Promise.resolve(shared), { buffer: pool.buffer }].flatMap((given) =>
      [borrow, copyOf, release].map((call) => () => call(given)),
    ),
    () => borrow(shared, undefined),
    () => borrow(foreign),
    () => copyOf(foreign),
  ];
  expect(new Set(calls.map(codeOf))).toEqual(new Set(['ERR_ZS_INVALID_ARGUMENT']));
  expect(codeOf(() => borrow({ buffer: new SharedArrayBuffer(8), handle: shared.handle }))).toBe('ERR_ZS_BAD_BUFFER');
  expect(codeOf(() => borrow({ buffer: pool.buffer, handle: 1 }))).toBe('ERR_ZS_INVALID_HANDLE');
  for (const each of [shared, foreign]) release(each);
  expect(pool.totalPages).toBe(0);
});
