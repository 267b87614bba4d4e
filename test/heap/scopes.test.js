import assert from 'node:assert/strict';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Pool } from 'zsmalloc';
import { SharedCache } from 'zsmalloc/cache';
import { codeOf, MiB, SEED, spawn } from '../support/helpers.js';

const create = (options) => Pool.create({ capacity: 16 * MiB, maxObjectSize: MiB, ...options });

test('close frees what any thread made in the scope, and nothing else', async () => {
  const pool = create();
  const outside = pool.put('outside');
  const scope = pool.openScope();
  const [early, kept] = [
    scope.malloc(10),
    scope.put('kept'),
    scope.calloc(100_000),
    scope.tryMalloc(5000),
    scope.put(''),
  ];
  const work = (lib, { buffer, id }) => {
    const joined = lib.Pool.attach(buffer).joinScope(id);
    return [joined.put('result'), 'close' in joined, Symbol.dispose in joined];
  };
  const [result, ...closers] = await spawn(work, { buffer: pool.buffer, id: scope.id }).result;
  expect([pool.readString(result), ...closers]).toEqual(['result', false, false]);
  pool.free(early);
  scope.keep(kept);
  expect([scope.close(), scope.close()]).toEqual([4, 0]);
  expect(new Set(pool.handles())).toEqual(new Set([outside, kept]));
  for (const call of [
    () => scope.malloc(1),
    () => scope.tryMalloc(1),
    () => scope.put('x'),
    () => scope.keep(kept),
    () => pool.joinScope(scope.id),
  ])
    expect(codeOf(call)).toBe('ERR_ZS_CLOSED');
  pool.check();
});

test('a mapped member keeps its bytes until it is unmapped', () => {
  const pool = create();
  const scope = pool.openScope();
  const handle = scope.put(new Uint8Array(50_000).fill(7));
  const view = pool.map(handle, 'ro');
  scope[Symbol.dispose]();
  pool.free(pool.calloc(50_000));
  expect([pool.has(handle), view.every((byte) => byte === 7)]).toEqual([false, true]);
  pool.unmap(handle);
  expect(pool.totalPages).toBe(0);
});

test('junk gets a coded error, and changes nothing', () => {
  const pool = create();
  const [scope, other] = [pool.openScope(), pool.openScope()];
  const [mine, theirs, plain, freed] = [scope.malloc(1), other.malloc(1), pool.malloc(1), scope.malloc(1)];
  pool.free(freed);
  for (const id of [
    0,
    1,
    -1,
    NaN,
    1.5,
    String(scope.id),
    undefined,
    mine,
    scope.id + 2 ** 20,
    scope.id + 9,
    create().openScope().id,
  ])
    expect(codeOf(() => pool.joinScope(id))).toBe('ERR_ZS_INVALID_ARGUMENT');
  for (const handle of [theirs, plain, freed, 0, scope.id])
    expect(codeOf(() => scope.keep(handle))).toBe('ERR_ZS_INVALID_HANDLE');
  for (const call of [() => scope.keep('1'), () => scope.malloc(0), () => scope.put(1)])
    expect(codeOf(call)).toBe('ERR_ZS_INVALID_ARGUMENT');
  expect(codeOf(() => scope.malloc(MiB + 1))).toBe('ERR_ZS_TOO_LARGE');
  expect(codeOf(() => SharedCache.create({ capacity: MiB }).pool.openScope())).toBe('ERR_ZS_UNSUPPORTED');
  expect([scope.close(), other.close()]).toEqual([1, 1]);
});

test('an entry whose generation has come round is not taken for a member, and the scope does not grow', () => {
  const pool = create();
  const scope = pool.openScope();
  const first = scope.malloc(8);
  pool.free(first);
  const { metadataBytes } = pool.stats();
  let handle = pool.malloc(8);
  for (let i = 0; handle !== first && i < 2 ** 22; i++) {
    pool.free(handle);
    if (i % 2) pool.free(scope.malloc(100));
    handle = pool.malloc(8);
  }
  expect(handle).toBe(first);
  expect(pool.stats().metadataBytes).toBeLessThan(metadataBytes + 20_000);
  expect([scope.close(), pool.has(handle)]).toEqual([0, true]);
});

test('an old id stays closed when its row is used again, and rows run out with a coded error', () => {
  const pool = create({ maxObjects: 100 });
  const first = pool.openScope();
  first.close();
  const second = pool.openScope();
  const handle = second.malloc(1);
  expect([first.close(), pool.has(handle), codeOf(() => pool.joinScope(first.id))]).toEqual([0, true, 'ERR_ZS_CLOSED']);
  for (let i = 1; i < 1024; i++) pool.openScope();
  expect(codeOf(() => pool.openScope())).toBe('ERR_ZS_OUT_OF_MEMORY');
});

test("the thread's last detach closes its scopes, and an earlier one does not", async () => {
  const pool = create();
  const work = (lib, buffer) => {
    const [one, two] = [lib.Pool.attach(buffer), lib.Pool.attach(buffer)];
    const scope = one.openScope();
    const handle = scope.malloc(100);
    one.detach();
    const wasLive = two.has(handle);
    two.detach();
    return [wasLive, scope.close()];
  };
  expect(await spawn(work, pool.buffer).result).toEqual([true, 0]);
  expect(pool.stats()).toMatchObject({ objects: 0, pagesUsed: 0 });
});

test("the owner's death closes it, with no call but the allocation that needs the room", async () => {
  const pool = create({ capacity: MiB });
  const own = (lib, buffer, post) => (
    post(lib.Pool.attach(buffer).openScope().id),
    new Promise(() => setInterval(() => {}, 1000))
  );
  const owner = spawn(own, pool.buffer);
  const id = await owner.next();
  const handle = pool.joinScope(id).malloc(MiB);
  pool.watch(owner);
  await owner.terminate();
  expect([pool.sizeOf(pool.malloc(MiB)), pool.has(handle)]).toEqual([MiB, false]);
  expect(codeOf(() => pool.joinScope(id))).toBe('ERR_ZS_CLOSED');
});

test('scopes behave as sets of handles', () => {
  const step = fc.tuple(
    fc.constantFrom('open', 'put', 'put', 'put', 'plain', 'free', 'keep', 'close', 'compact'),
    fc.nat(1e6),
  );
  const property = fc.property(fc.array(step, { maxLength: 200, size: 'max' }), (steps) => {
    const pool = create();
    const scopes = [pool.openScope()];
    const model = new Map();
    for (const [name, seed] of steps) {
      const scope = scopes[seed % scopes.length];
      const handle = [...model.keys()][seed % model.size];
      if (name === 'open') scopes.push(pool.openScope());
      if (name === 'put') codeOf(() => model.set(scope.malloc(1 + (seed % 9000)), scope));
      if (name === 'plain') model.set(pool.malloc(1 + (seed % 9000)), undefined);
      if (name === 'free' && model.delete(handle)) pool.free(handle);
      if (name === 'compact') pool.compact();
      if (name === 'keep' && handle !== undefined) {
        assert.equal(codeOf(() => scope.keep(handle)) === 'no error', model.get(handle) === scope);
        if (model.get(handle) === scope) model.set(handle, undefined);
      }
      if (name === 'close')
        assert.equal(scope.close(), [...model].filter(([key, of]) => of === scope && model.delete(key)).length);
    }
    expect(new Set(pool.handles())).toEqual(new Set(model.keys()));
    pool.check();
  });
  fc.assert(property, { seed: SEED, numRuns: 100 });
});
