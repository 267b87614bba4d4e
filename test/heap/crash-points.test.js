import assert from 'node:assert/strict';
import { beforeAll, describe, expect, test } from 'vitest';
import { createWorld, EXCEPTION_MODES, forEachPoint } from '../support/crash-rig.js';
import { bytesOf, fragment, MiB, releaseAll, same } from '../support/helpers.js';
import { bundle } from '../support/instrument.js';

/** Every long string is then encoded straight into its object. */
const IN_PLACE = ['platform/text.ts', 'MOST_REUSED_BYTES = 2 ** 24', 'MOST_REUSED_BYTES = 30_000'];

let code;
beforeAll(async () => (code = await bundle([IN_PLACE], [])));

const OPTIONS = { capacity: 2 * MiB, maxThreads: 3, lockTimeoutMs: 200 };

/** Makes the next zspages out of pages that are not adjacent. */
function scatterFreePages(pool, model) {
  // In runs this short the thread takes one page at a time, and so touches no adjacent ones beyond the last.
  const runs = [0, 1].map(() => {
    const handles = add(pool, model, 30, 4096);
    pool.free(pool.malloc(4096));
    pool.stats();
    return handles;
  });
  for (const [i, handle] of runs.flat().entries()) if (i % 2 === 1 && model.delete(handle)) pool.free(handle);
  pool.stats();
}

function add(pool, model, count, size) {
  return Array.from({ length: count }, () => {
    const bytes = bytesOf(model.size, size);
    const handle = pool.put(bytes);
    model.set(handle, bytes);
    return handle;
  });
}

/**
 * Each takes the victim's pool, a survivor's pool and the model, and returns the operation to stop.
 * `makes` and `ends` say which objects may or may not exist after a kill.
 */
const OPERATIONS = {
  'malloc from the cache': ({ victim }) => {
    victim.free(victim.malloc(40));
    return { run: () => victim.malloc(40), makes: true };
  },
  'malloc with a refill and a new zspage': ({ victim }) => ({ run: () => victim.malloc(40), makes: true }),
  'put into a new zspage of scattered pages': ({ victim, other, model }) => {
    scatterFreePages(other, model);
    return { run: () => victim.put(bytesOf(1, 3000)), makes: bytesOf(1, 3000) };
  },
  'malloc that takes the last pages': ({ victim, other, model }) => {
    for (let i = 0; i < 504; i++) model.set(other.malloc(4096), undefined);
    return { run: () => victim.malloc(3000), makes: true };
  },
  'free into the cache': ({ victim, other, model }) => {
    const [handle] = add(other, model, 1, 100);
    return { run: () => victim.free(handle), ends: handle };
  },
  'free with a flush and a page release': ({ victim, other, model }) => {
    // In this pool a thread may cache 32 KiB, which the last of these slots exceeds.
    const handles = add(other, model, 11, 3000);
    other.stats();
    for (const handle of handles.slice(1)) if (model.delete(handle)) victim.free(handle);
    return { run: () => victim.free(handles[0]), ends: handles[0] };
  },
  'free of an object that another thread maps': ({ victim, other, model }) => {
    const [handle] = add(other, model, 1, 100);
    const view = other.map(handle, 'ro');
    const after = () => {
      assert(same(view, bytesOf(0, 100)));
      other.unmap(handle);
    };
    return { run: () => victim.free(handle), ends: handle, after };
  },
  map: ({ victim, other, model }) => {
    const [handle] = add(other, model, 1, 100);
    return { run: () => victim.map(handle), undo: () => victim.unmap(handle) };
  },
  'map beside another thread': ({ victim, other, model }) => {
    const [handle] = add(other, model, 1, 100);
    other.map(handle, 'ro');
    return { run: () => victim.map(handle, 'ro'), undo: () => victim.unmap(handle), after: () => other.unmap(handle) };
  },
  'read and write of a straddling object': ({ victim, other, model }) => {
    scatterFreePages(other, model);
    const [, handle] = add(other, model, 2, 3000);
    return { run: () => victim.write(handle, victim.read(handle)) };
  },
  'unmap with a write-back': ({ victim, other, model }) => {
    scatterFreePages(other, model);
    const [, handle] = add(other, model, 2, 3000);
    assert(!(victim.map(handle).buffer instanceof SharedArrayBuffer));
    return { run: () => victim.unmap(handle), retry: true };
  },
  'unmap that ends a freed object': ({ victim, other }) => {
    const handle = other.malloc(4096);
    other.map(handle);
    victim.map(handle);
    other.unmap(handle);
    other.free(handle);
    return { run: () => victim.unmap(handle), retry: true };
  },
  'moves, with one object pinned and one slot cached': ({ victim, other, model }) => {
    scatterFreePages(other, model);
    for (const [handle, bytes] of fragment(other, 16, 3000)) model.set(handle, bytes);
    other.stats();
    other.free(other.malloc(3000));
    const pinned = [...model.keys()].at(-1);
    other.map(pinned, 'ro');
    return { run: () => assert(victim.compact() > 0), after: () => other.unmap(pinned) };
  },
  'put of a large object into a run': ({ victim }) => ({
    run: () => victim.put(bytesOf(1, 70_000)),
    makes: bytesOf(1, 70_000),
  }),
  'put of a large object into scattered pages': ({ victim, other, model }) => {
    for (const [handle, bytes] of fragment(other, 8, 4096)) model.set(handle, bytes);
    model.set(other.malloc(500 * 4096), undefined);
    other.stats();
    return { run: () => victim.put(bytesOf(1, 20_000)), makes: bytesOf(1, 20_000) };
  },
  'put of a large string': ({ victim }) => ({
    run: () => victim.put('x'.repeat(33_000)),
    makes: new Uint8Array(33_000).fill(120),
  }),
  'free of a large object': ({ victim, other, model }) => {
    const [handle] = add(other, model, 1, 70_000);
    return { run: () => victim.free(handle), ends: handle };
  },
  'moves of large slots': ({ victim, other, model }) => {
    for (const [handle, bytes] of fragment(other, 16, 4100)) model.set(handle, bytes);
    return { run: () => assert(victim.compact() > 0) };
  },
  "malloc that takes an idle thread's slots": ({ victim, other, model }) => {
    const cached = other.malloc(1024);
    for (let i = 0; i < 511; i++) model.set(other.malloc(4096), undefined);
    other.free(cached);
    return { run: () => victim.malloc(4096), makes: true, isFull: true };
  },
  'malloc whose cached slot was stolen': ({ victim, other, model }) => {
    victim.free(victim.malloc(1024));
    const all = Array.from({ length: 512 }, () => other.malloc(4096));
    for (const handle of all.splice(0, 8)) other.free(handle);
    for (const handle of all) model.set(handle, undefined);
    // The alert of the theft is lowered after some calls.
    for (let i = 0; i < 100; i++) other.has(0);
    return { run: () => victim.malloc(1024), makes: true };
  },
  'slices of compaction': ({ victim, other, model, lib }) => {
    for (const [handle, bytes] of fragment(other, 16, 1024, 4)) model.set(handle, bytes);
    other.stats();
    const progress = { objectsMoved: 0, pagesFreed: 0 };
    const run = () => {
      for (let i = 0; i < 4; i++) lib.slice(lib.heapOf(victim), progress);
      assert(progress.pagesFreed > 0);
    };
    return { run };
  },
  'moving down and giving back': ({ victim, other, model, lib }) => {
    const low = Array.from({ length: 20 }, () => other.malloc(4096));
    const [pinned] = add(other, model, 1, 4096);
    add(other, model, 2, 2048);
    for (const handle of low) other.free(handle);
    other.stats();
    other.map(pinned, 'ro');
    return { run: () => assert(releaseAll(lib, victim) > 0), after: () => other.unmap(pinned) };
  },
  'detach with caches and pins': ({ victim, other, model }) => {
    victim.map(add(other, model, 1, 100)[0]);
    for (const size of [40, 500, 3000]) victim.free(victim.malloc(size));
    return { run: () => victim.detach(), retry: true, detaches: true };
  },
};

/** Every object is as the model says, and once they are freed the whole pool can be had again. */
function assertWhole(pool, model, { makes, ends } = {}) {
  pool.check();
  const extra = [...pool.handles()].filter((handle) => !model.has(handle));
  assert(extra.length <= (makes ? 1 : 0), 'an object appeared');
  if (extra.length > 0) model.set(extra[0], makes === true ? undefined : makes);
  if (ends !== undefined && !pool.has(ends)) model.delete(ends);
  pool.compact();
  assert.equal(pool.stats().freeablePages, 0, 'a pin leaked');
  for (const [handle, bytes] of model) {
    assert(bytes === undefined || same(pool.read(handle), bytes), 'an object was damaged');
    pool.free(handle);
  }
  assert.equal(pool.stats().threads, 1);
  assert.equal(pool.totalPages, 0);
  for (let page = 0; page < pool.capacity / 4096; page++) pool.malloc(4096);
  pool.check();
}

function stage(name, using = code) {
  const world = createWorld(using);
  const other = world.plain().Pool.create({ ...OPTIONS, maxObjectSize: name.includes('large') ? 2 * MiB : undefined });
  const thread = world.stoppable();
  const victim = thread.lib.Pool.attach(other.buffer);
  const model = new Map();
  return {
    world,
    other,
    thread,
    victim,
    model,
    operation: OPERATIONS[name]({ victim, other, model, lib: thread.lib }),
  };
}

function killEverywhere(name, using) {
  return forEachPoint((point) => {
    const { other, thread, model, operation } = stage(name, using);
    const { stopped } = thread.stopAt('kill', point, operation.run);
    // Half the time the survivor runs into the wreck before it recovers.
    if (point % 2 === 0)
      for (const [handle, bytes] of model) assert(!bytes || !other.has(handle) || same(other.read(handle), bytes));
    if (point % 4 === 0 && !operation.isFull) other.free(other.malloc(40));
    other.recover();
    operation.after?.();
    assertWhole(other, model, operation);
    return stopped;
  });
}

describe('a thread killed at every store', () => {
  test.each(Object.keys(OPERATIONS))('%s', (name) => {
    expect(killEverywhere(name)).toBeGreaterThan(0);
  });

  test.each([
    ['a vacant slot', 3],
    ["a dead thread's slot", 2],
  ])('attach to %s', (_, maxThreads) => {
    const points = forEachPoint((point) => {
      const world = createWorld(code);
      const other = world.plain().Pool.create({ ...OPTIONS, maxThreads });
      const model = fragment(other, 4, 100);
      const first = world.stoppable();
      const pool = first.lib.Pool.attach(other.buffer);
      first.stopAt('kill', Infinity, () => pool.free(pool.malloc(500), pool.map([...model.keys()][0])));
      const second = world.stoppable();
      const { stopped } = second.stopAt('kill', point, () => second.lib.Pool.attach(other.buffer));
      if (point % 2 === 0) world.plain().Pool.attach(other.buffer).detach();
      other.recover();
      assertWhole(other, model);
      return stopped;
    });
    expect(points).toBeGreaterThan(5);
  });

  test.each([
    ['malloc with a refill and a new zspage', 19],
    ['free with a flush and a page release', 13],
    ['moves, with one object pinned and one slot cached', 41],
    ['unmap that ends a freed object', 3],
  ])('recovery itself, after a kill in %s', (name, stride) => {
    let points = 0;
    forEachPoint((first) => {
      let firstStopped;
      points += forEachPoint((point) => {
        const { world, other, thread, model, operation } = stage(name);
        firstStopped = thread.stopAt('kill', first, operation.run).stopped;
        const rescuer = world.stoppable();
        const pool = rescuer.lib.Pool.attach(other.buffer);
        const { stopped } = rescuer.stopAt('kill', point, () => pool.recover());
        other.recover();
        operation.after?.();
        assertWhole(other, model, operation);
        return stopped;
      });
      return firstStopped;
    }, stride);
    expect(points).toBeGreaterThan(20);
  });

  test('the rig notices a repair that is left out', async () => {
    const broken = await bundle([['maintenance/repair.ts', 'repairPages(heap);', ';']]);
    expect(() => killEverywhere('put into a new zspage of scattered pages', broken)).toThrow(/stopped at step/);
  });
});

describe.each(EXCEPTION_MODES)('%s at every call', (mode) => {
  test.each(Object.keys(OPERATIONS).slice(1))('%s', (name) => {
    const points = forEachPoint((point) => {
      const { other, thread, victim, model, operation } = stage(name);
      const { stopped, threw, value } = thread.stopAt(mode, point, operation.run);
      // The call has either done all that it should or nothing, and other threads are not blocked.
      if (!threw && operation.makes) model.set(value, operation.makes === true ? undefined : operation.makes);
      if (!threw) model.delete(operation.ends);
      assert.deepEqual(new Set(other.handles()), new Set(model.keys()));
      other.check();
      if (threw && operation.retry) operation.run();
      if (!threw) operation.undo?.();
      if (!operation.detaches) victim.check();
      victim.detach();
      if (operation.detaches) other.recover();
      operation.after?.();
      assertWhole(other, model);
      return stopped;
    });
    expect(points).toBeGreaterThan(0);
  });
});
