import assert from 'node:assert/strict';
import { totalmem } from 'node:os';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatClasses, Pool } from 'zsmalloc';
import { bytesOf, codeOf, fragment, MiB, same, SEED, seeded } from '../support/helpers.js';

const create = (capacity, options) => Pool.create({ capacity, maxObjectSize: 256 * MiB, ...options });
const isShared = (view) => view.buffer instanceof SharedArrayBuffer;

test('strings and empty objects', () => {
  const pool = create(4 * MiB);
  for (const text of ['', 'a', '\ufeff€ 𝄞', 'é'.repeat(3000), '€'.repeat(100_000)]) {
    const handle = pool.put(text);
    expect([pool.readString(handle), pool.sizeOf(handle)]).toEqual([text, Buffer.byteLength(text)]);
  }
  const empty = pool.put(new Uint8Array(0));
  pool.write(empty, new Uint8Array(0));
  expect([pool.read(empty).length, pool.map(empty).length, pool.readInto(empty, new Uint8Array(4))]).toEqual([0, 0, 0]);
  pool.unmap(empty);
  expect([...pool.handles()]).toContain(empty);
  expect(pool.stats().objects).toBe(6);
  expect(pool.readString(pool.put(Uint8Array.of(0xff, 65)))).toBe('\ufffdA');
  expect(codeOf(() => pool.malloc(0))).toBe('ERR_ZS_INVALID_ARGUMENT');
  pool.check();
});

test('the limit is a page unless it is raised, and what is over it is refused at once', () => {
  expect(Pool.create({ capacity: MiB, pageSize: 8192 }).maxObjectSize).toBe(8192);
  const pool = create(MiB, { maxObjectSize: 10_000 });
  expect(Pool.attach(pool.buffer).maxObjectSize).toBe(10_000);
  for (const given of [new Uint8Array(10_001), 'x'.repeat(10_001), '€'.repeat(3334)])
    expect(codeOf(() => pool.put(given))).toBe('ERR_ZS_TOO_LARGE');
  for (const name of ['malloc', 'tryMalloc', 'calloc', 'lookupClassIndex'])
    expect(codeOf(() => pool[name](10_001))).toBe('ERR_ZS_TOO_LARGE');
  for (const maxObjectSize of [4095, 2000 * MiB + 1, 5000.5, null])
    expect(codeOf(() => create(MiB, { maxObjectSize }))).toBe('ERR_ZS_INVALID_ARGUMENT');
  expect(codeOf(() => create(MiB).malloc(MiB + 1))).toBe('ERR_ZS_OUT_OF_MEMORY');
});

test('an object of 256 MiB fills a pool of that size', () => {
  const pool = create(256 * MiB);
  const handle = pool.calloc(256 * MiB);
  pool.write(handle, Uint8Array.of(1, 2), 256 * MiB - 2);
  expect(pool.withMapped(handle, 'ro', (view) => [isShared(view), view.length, view.at(-1)])).toEqual([
    true,
    256 * MiB,
    2,
  ]);
  const stats = pool.stats();
  expect(stats).toMatchObject({ objects: 1, bytesStored: 256 * MiB, pagesUsed: 65536 });
  expect(stats.classes.at(-1)).toMatchObject({ objUsed: 1, pagesUsed: 65536, index: pool.lookupClassIndex(MiB) });
  expect(formatClasses(stats)).toContain('65536');
  expect(pool.pageMap().every((fullness) => fullness === 100)).toBe(true);
  pool.check();
  pool.free(handle);
  expect(pool.totalPages).toBe(0);
});

test.skipIf(totalmem() < 8 * 2 ** 30).each([2 ** 20, 2 ** 21 + 1, 2 ** 29 + 3, 2 ** 30 + 2 ** 20 + 5, 2000 * MiB])(
  'an object of %i bytes keeps its size, in a scope and out of one',
  (size) => {
    const pool = create(2001 * MiB, { maxObjectSize: 2000 * MiB, maxObjects: 1000 });
    const scope = pool.openScope();
    for (const end of [(handle) => pool.free(handle), () => scope.close()]) {
      const handle = scope.malloc(size);
      pool.write(handle, bytesOf(1, 20_000), size - 20_000);
      const tail = pool.withMapped(handle, 'ro', (view) => view.slice(-20_000));
      expect([pool.sizeOf(handle), pool.stats().bytesStored, same(tail, bytesOf(1, 20_000))]).toEqual([
        size,
        size,
        true,
      ]);
      pool.check();
      end(handle);
      expect(pool.totalPages).toBe(0);
      pool.check();
    }
  },
);

test.each([4096, 65536])('no size above a page of %i wastes more than an eighth', (pageSize) => {
  const pool = create(3000 * pageSize, { pageSize });
  for (let size = pageSize + 1; size < 10 * pageSize; size += pageSize / 256) {
    const { objsPerZspage } = pool.stats().classes.find(({ index }) => index === pool.lookupClassIndex(size));
    const handles = Array.from({ length: objsPerZspage }, () => pool.malloc(size));
    assert(pool.totalPages * pageSize <= size * handles.length * 1.125, `size ${size}`);
    for (const handle of handles) pool.free(handle);
  }
  expect(pool.totalPages).toBe(0);
});

test('scattered pages serve any size, up to the last of them', () => {
  for (const [pages, size] of [
    [2, 4097],
    [3, 9000],
    [128, 128 * 4096],
  ]) {
    const pool = create(2 * pages * 4096 + 8 * 4096);
    fragment(pool, 2 * pages, 4096);
    pool.stats();
    const spacers = Array.from({ length: pages + 8 }, () => pool.malloc(4096));
    for (const handle of spacers.slice(0, pages)) pool.free(handle);
    const bytes = bytesOf(size, size + 3).subarray(3);
    const handle = pool.put(bytes);
    expect(pool.tryMalloc(1)).toBeUndefined();
    pool.withMapped(handle, 'rw', (view) => (expect(isShared(view)).toBe(false), view.reverse()));
    expect(same(pool.read(handle), bytes.toReversed())).toBe(true);
    pool.check();
  }
});

test('a half full pool under churn nearly always maps with no copy', () => {
  const pool = create(128 * MiB);
  const draw = seeded(SEED);
  const live = [];
  let [bytes, copies] = [0, 0];
  for (let i = 0; i < 5000; i++) {
    const size = 50_000 + draw(1_950_000);
    for (bytes += size; bytes > 64 * MiB;) {
      const [handle] = live.splice(draw(live.length), 1);
      bytes -= pool.sizeOf(handle);
      pool.free(handle);
    }
    live.push(pool.malloc(size));
    if (!pool.withMapped(live.at(-1), 'ro', isShared)) copies++;
  }
  expect(copies, `SEED=${SEED}`).toBeLessThan(10);
  pool.check();
});

test('a copy between an object and its own view moves the bytes as a whole', () => {
  const pool = create(4 * MiB);
  const bytes = bytesOf(1, 300_000);
  const handle = pool.put(bytes);
  pool.withMapped(handle, 'rw', (view) => pool.write(handle, view.subarray(0, -3), 3));
  expect(same(pool.read(handle), bytes.copyWithin(3, 0))).toBe(true);
  pool.withMapped(handle, 'rw', (view) => pool.readInto(handle, view.subarray(3)));
  expect(same(pool.read(handle), bytes.copyWithin(3, 0))).toBe(true);
});

test('objects of any size behave as in a Map, in a crowded pool', () => {
  const size = fc.oneof(fc.nat(5000), fc.nat(40_000), fc.nat(300_000));
  const step = fc.tuple(fc.constantFrom('put', 'put', 'zeros', 'free', 'write', 'compact'), size, fc.nat(1e6));
  const shape = fc.record({ pageSize: fc.constantFrom(4096, 4096, 16384), capacity: fc.constantFrom(MiB, 8 * MiB) });
  const property = fc.property(shape, fc.array(step, { maxLength: 80, size: 'max' }), (options, steps) => {
    const pool = create(0, options);
    const model = new Map();
    for (const [name, length, seed] of steps) {
      const [handle, bytes] = [...model][seed % model.size] ?? [];
      const fresh = name === 'zeros' ? new Uint8Array(length + 1) : bytesOf(seed, length + 7).subarray(seed % 8);
      if (name === 'put' || name === 'zeros') {
        const code = codeOf(() => model.set(name === 'put' ? pool.put(fresh) : pool.calloc(fresh.length), fresh));
        const room = pool.capacity - pool.totalPages * pool.pageSize;
        assert(
          code === 'no error' ||
            (code === 'ERR_ZS_OUT_OF_MEMORY' && (fresh.length > room || fresh.length <= pool.pageSize)),
        );
      } else if (name === 'compact') {
        pool.compact();
      } else if (handle !== undefined && name === 'free') {
        pool.free(handle);
        model.delete(handle);
      } else if (handle !== undefined) {
        const offset = seed % (bytes.length + 1);
        const patch = fresh.subarray(0, bytes.length - offset);
        pool.write(handle, patch, offset);
        bytes.set(patch, offset);
        const target = new Uint8Array(patch.length + 5).subarray(5);
        assert(pool.readInto(handle, target, offset) === patch.length && same(target, patch));
      }
      pool.check();
    }
    const { classes, pagesUsed } = pool.stats();
    expect(classes.reduce((sum, row) => sum + row.pagesUsed, 0)).toBe(pagesUsed);
    for (const [handle, bytes] of model) {
      assert(same(pool.read(handle), bytes) && pool.withMapped(handle, 'ro', (view) => same(view, bytes)));
      pool.free(handle);
    }
    expect(pool.totalPages).toBe(0);
  });
  fc.assert(property, { seed: SEED, numRuns: 80 });
});
