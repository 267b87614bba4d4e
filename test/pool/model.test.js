import assert from 'node:assert/strict';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Pool } from 'zsmalloc';
import { bytesOf, same, SEED } from '../support/helpers.js';

const STEPS = {
  put({ pool, model }, size, seed) {
    for (let i = 0; i < 1 + (seed % 40); i++) {
      const handle = pool.tryMalloc(size);
      if (handle === undefined) return;
      assert(!model.has(handle));
      model.set(handle, bytesOf(seed + i, size));
      pool.write(handle, model.get(handle));
    }
  },
  free({ pool, model }, _, seed) {
    [...model.keys()].forEach((handle, i) => {
      if ((i + seed) % (2 + (seed % 3)) === 0) return;
      pool.free(handle);
      model.delete(handle);
      assert(!pool.has(handle));
    });
  },
  write({ pool, model, mapped }, size, seed) {
    const [handle, bytes] = [...model][seed % model.size] ?? [];
    if (handle === undefined || mapped.has(handle)) return;
    const offset = seed % bytes.length;
    const patch = bytesOf(seed, Math.min(size, bytes.length - offset));
    bytes.set(patch, offset);
    if (seed % 2) pool.write(handle, patch, offset);
    else pool.withMapped(handle, 'rw', (view) => view.set(patch, offset));
  },
  map({ pool, model, mapped }, _, seed) {
    const [handle, bytes] = [...model][seed % model.size] ?? [];
    if (handle !== undefined && !mapped.has(handle)) mapped.set(handle, [pool.map(handle, 'ro'), bytes]);
  },
  unmap({ pool, mapped }) {
    for (const handle of mapped.keys()) pool.unmap(handle);
    mapped.clear();
  },
  compact({ pool, model, mapped }) {
    const before = pool.totalPages;
    assert.equal(pool.compact(), before - pool.totalPages);
    const stats = pool.stats();
    if (mapped.size === 0) assert(stats.classes.every((row) => row.freeable === 0));
    assert.equal(stats.objects, model.size);
    assert.equal(
      stats.bytesStored,
      [...model.values()].reduce((sum, bytes) => sum + bytes.length, 0),
    );
    for (const [handle, bytes] of model) assert(same(pool.read(handle), bytes) && pool.sizeOf(handle) === bytes.length);
  },
};

test('a pool behaves as a Map, at every chain size and page size', () => {
  const shape = fc.record({
    chainSize: fc.integer({ min: 4, max: 16 }),
    pageSize: fc.constantFrom(4096, 4096, 8192, 16384, 32768, 65536),
    pages: fc.constantFrom(16, 100, 4000),
  });
  const share = fc.oneof(fc.constantFrom(1, 9, 300, 1500, 3000, 4096), fc.integer({ min: 1, max: 4096 }));
  const step = fc.tuple(fc.constantFrom('put', 'put', ...Object.keys(STEPS)), share, fc.nat(1e6));
  const property = fc.property(
    shape,
    fc.array(step, { maxLength: 50, size: 'max' }),
    ({ pages, ...options }, steps) => {
      const pool = Pool.create({ ...options, capacity: pages * options.pageSize });
      const world = { pool, model: new Map(), mapped: new Map() };
      for (const [name, size, seed] of [...steps, ['unmap'], ['compact']]) {
        STEPS[name](world, Math.max(1, (size * options.pageSize) / 4096 - (seed % 16)), seed);
        pool.check();
        for (const [view, bytes] of world.mapped.values()) assert(same(view, bytes));
      }
      expect(new Set(pool.handles())).toEqual(new Set(world.model.keys()));
      for (const handle of world.model.keys()) pool.free(handle);
      expect(pool.totalPages).toBe(0);
      pool.destroy();
    },
  );
  fc.assert(property, { seed: SEED, numRuns: 150 });
});
