import assert from 'node:assert/strict';
import { beforeAll, describe, expect, test } from 'vitest';
import { createWorld, EXCEPTION_MODES, forEachPoint } from '../support/crash-rig.js';
import { bytesOf, MiB, same } from '../support/helpers.js';
import { bundle } from '../support/instrument.js';

let code;
beforeAll(async () => (code = await bundle([], [])));

/** Each returns the operation to stop. `scope` is the survivor's, and `spared` gets what may outlive it. */
const OPERATIONS = {
  open:
    ({ victim }) =>
    () =>
      victim.openScope(),
  malloc:
    ({ victim, scope }) =>
    () =>
      victim.joinScope(scope.id).malloc(40),
  'malloc from the cache': ({ victim, scope }) => {
    victim.free(victim.malloc(40));
    return () => victim.joinScope(scope.id).malloc(40);
  },
  'put of a large object':
    ({ victim, scope }) =>
    () =>
      victim.joinScope(scope.id).put(bytesOf(1, 40_000)),
  'free of a member':
    ({ victim, members }) =>
    () =>
      victim.free(members[1]),
  'unmap that ends a member': ({ victim, other, members }) => {
    victim.map(members[1]);
    other.free(members[1]);
    return () => victim.unmap(members[1]);
  },
  keep: ({ victim, scope, members, spared }) => {
    spared.push(members[1]);
    return () => victim.joinScope(scope.id).keep(members[1]);
  },
  close: ({ victim, other, mapped }) => {
    const own = victim.openScope();
    for (const size of [40, 40_000, 40]) other.joinScope(own.id).malloc(size);
    mapped.push(own.malloc(40));
    other.map(mapped[0]);
    return () => own.close();
  },
  'detach of an owner': ({ victim }) => {
    victim.openScope().malloc(40);
    return () => victim.detach();
  },
};

function stage(name) {
  const world = createWorld(code);
  const other = world.plain().Pool.create({ capacity: MiB, maxObjectSize: MiB, maxThreads: 3, lockTimeoutMs: 200 });
  const thread = world.stoppable();
  const scope = other.openScope();
  const set = { world, other, thread, scope, victim: thread.lib.Pool.attach(other.buffer), spared: [], mapped: [] };
  set.members = [1, 2, 3].map(() => scope.malloc(40));
  return { ...set, run: OPERATIONS[name](set) };
}

/** Objects that take over the wreck's entries must outlive the scope, and nothing else may. */
function assertNoLeak({ other, scope, spared, mapped }, point) {
  if (point % 2 === 0) other.recover();
  const outsiders = Array.from({ length: 8 }, (_, i) => other.put(bytesOf(i, 40)));
  if (point % 4 < 2) other.check();
  scope.close();
  other.recover();
  for (const handle of mapped) other.unmap(handle);
  other.check();
  outsiders.forEach((handle, i) => (assert(same(other.read(handle), bytesOf(i, 40))), other.free(handle)));
  for (const handle of spared) if (other.has(handle)) other.free(handle);
  assert.equal(other.totalPages, 0, 'something leaked');
  for (let i = 0; i < 1024; i++) other.openScope();
}

describe.each(Object.keys(OPERATIONS))('%s', (name) => {
  test('killed at every store', () => {
    const points = forEachPoint((point) => {
      const set = stage(name);
      const { stopped } = set.thread.stopAt('kill', point, set.run);
      assertNoLeak(set, point);
      return stopped;
    });
    expect(points).toBeGreaterThan(2);
  });

  test.each(EXCEPTION_MODES)('with %s at every call', (mode) => {
    const points = forEachPoint((point) => {
      const set = stage(name);
      const { stopped } = set.thread.stopAt(mode, point, set.run);
      set.victim.detach();
      assertNoLeak(set, point);
      return stopped;
    });
    expect(points).toBeGreaterThan(0);
  });
});

test("a rescuer killed at every store, as it closes a dead owner's scope", () => {
  const points = forEachPoint((point) => {
    const set = stage('close');
    set.thread.stopAt('kill', 8, set.run);
    const rescuer = set.world.stoppable();
    const pool = rescuer.lib.Pool.attach(set.other.buffer);
    const { stopped } = rescuer.stopAt('kill', point, () => pool.recover());
    assertNoLeak(set, point);
    return stopped;
  }, 2);
  expect(points).toBeGreaterThan(20);
});
