import assert from 'node:assert/strict';
import { beforeAll, describe, expect, test } from 'vitest';
import { createWorld, forEachPoint } from '../support/crash-rig.js';
import { bytesOf, MiB, same } from '../support/helpers.js';
import { bundle } from '../support/instrument.js';

let code;
beforeAll(async () => (code = await bundle([], ['values'])));

const VALUE = { name: 'two arrays', odd: bytesOf(1, 1001), other: bytesOf(2, 4000) };

/** Each returns the operation to stop. `text` is a value that the survivor has shared. */
const OPERATIONS = {
  'share in a pool':
    ({ lib, victim }) =>
    () =>
      lib.share(victim, VALUE),
  'share in a scope':
    ({ lib, victim, scope }) =>
    () =>
      lib.share(victim.joinScope(scope.id), VALUE),
  'a loan during which the value is released':
    ({ lib, other, text }) =>
    () =>
      lib.borrow(text, () => other.free(text.handle)),
};

/** Whatever is left must be whole, and nothing may be left that no handle names. */
function trial(name, mode, point) {
  const world = createWorld(code);
  const survivor = world.plain();
  const other = survivor.Pool.create({ capacity: MiB, maxObjectSize: MiB, maxThreads: 3, lockTimeoutMs: 200 });
  const { lib, stopAt } = world.stoppable();
  const [victim, scope, text] = [lib.Pool.attach(other.buffer), other.openScope(), survivor.share(other, 'text')];
  const { stopped, threw } = stopAt(mode, point, OPERATIONS[name]({ lib, victim, other, scope, text }));
  if (mode !== 'kill') victim.stats();
  scope.close();
  other.recover();
  other.check();
  const left = [...other.handles()].filter((handle) => handle !== text.handle);
  assert(left.length <= Number(name === 'share in a pool' && (mode === 'kill' || !threw)), 'an object leaked');
  for (const handle of left)
    assert(same(other.read(handle), survivor.structured.encode(VALUE)), 'a value is not whole');
  for (const handle of other.handles()) other.free(handle);
  assert.equal(other.totalPages, 0, 'memory leaked');
  return stopped;
}

describe.each(Object.keys(OPERATIONS))('%s', (name) => {
  test.each(['kill', 'one exception'])('stopped by %s at every step', (mode) => {
    expect(forEachPoint((point) => trial(name, mode, point))).toBeGreaterThan(2);
  });
});
