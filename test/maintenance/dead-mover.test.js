import assert from 'node:assert/strict';
import { expect, test } from 'vitest';
import { createWorld, forEachPoint } from '../support/crash-rig.js';
import { bytesOf } from '../support/helpers.js';
import { bundle } from '../support/instrument.js';

test('deletePrefix misses no key when a mover dies at any store, and its old slot is used again', async () => {
  // The test takes over just after the walk has read where the records lie, and before it reads their keys.
  const pause = [
    'extension/objects.ts',
    'this.#directView.size = sum;',
    'this.#directView.size = sum; Reflect.meanwhile?.(objects);',
  ];
  const code = await bundle([pause], ['cache']);
  const points = forEachPoint((point) => {
    const world = createWorld(code);
    const cache = world.plain().SharedCache.create({ capacity: 2 ** 17, maxEntries: 8, maxThreads: 4 });
    for (let i = 0; i < 8; i++) cache.set(`${i % 4 ? 'gone' : 'kept'}${i}`, bytesOf(i, 1000));
    cache.deletePrefix('gone');
    cache.pool.stats();
    const mover = world.stoppable();
    const [victim, third] = [mover.lib, world.plain()].map((lib) => lib.Pool.attach(cache.buffer));
    let stopped;
    Reflect.meanwhile = () => {
      delete Reflect.meanwhile;
      ({ stopped } = mover.stopAt('kill', point, () => victim.compact()));
      third.recover();
      for (const handle of [1, 2, 3].map((seed) => third.put(bytesOf(seed, 4096)))) third.free(handle);
    };
    assert.deepEqual([cache.deletePrefix('kept'), cache.size], [2, 0]);
    return stopped;
  });
  expect(points).toBeGreaterThan(10);
});
