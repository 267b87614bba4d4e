import assert from 'node:assert/strict';
import { setImmediate } from 'node:timers/promises';
import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { createWorld, EXCEPTION_MODES, forEachPoint } from '../support/crash-rig.js';
import { bytesOf, same } from '../support/helpers.js';
import { bundle } from '../support/instrument.js';

let code;
beforeAll(async () => (code = await bundle([], ['cache'])));

const OLD = bytesOf(1, 9000);
const NEW = bytesOf(2, 6000);
const LONG = bytesOf(4, 66_000);
const STALE = bytesOf(5, 50);
const SMALL = bytesOf(3, 100);
const BYSTANDERS = Array.from({ length: 12 }, (_, i) => [`other ${i}`, bytesOf(i + 10, 50)]);

const staleView = (cache) => cache.namespace('', { encoding: 'bytes', staleMs: 1e9 });
const makeStale = (cache) => (staleView(cache).set('key', STALE, { ttlMs: Number.MIN_VALUE }), cache);

/** `from` and `to` are the key's value before and after. `evicts` lets other keys go. */
const OPERATIONS = {
  'set of a new key': { from: undefined, to: NEW, run: (cache) => cache.set('key', NEW, { ttlMs: 1e9 }) },
  'set with a long piece': {
    options: { capacity: 48 * 4096, maxObjectSize: 65536, compression: 'none' },
    to: LONG,
    run: (cache) => cache.set('key', LONG),
  },
  'set over an old value': { from: OLD, to: NEW, run: (cache) => cache.set('key', NEW) },
  update: { from: OLD, to: NEW, run: (cache) => cache.update('key', () => NEW) },
  delete: { from: OLD, to: undefined, run: (cache) => cache.delete('key') },
  get: { from: OLD, to: OLD, run: (cache) => cache.get('key') },
  'getInto of a long value': { from: OLD, to: OLD, run: (cache) => cache.getInto('key', new Uint8Array(9000)) },
  'get with no lock': {
    from: SMALL,
    to: SMALL,
    run: (cache) => cache.getInto('key', new Uint8Array(100)),
  },
  'get of an expired key': {
    prepare: (cache) => cache.set('key', OLD, { ttlMs: Number.MIN_VALUE }),
    run: (cache) => cache.get('key'),
  },
  'set that evicts for an entry': {
    options: { maxEntries: BYSTANDERS.length },
    to: NEW,
    evicts: true,
    run: (cache) => cache.set('key', NEW),
  },
  'set that takes credits': {
    options: { maxEntries: 300 },
    prepare: (cache) => cache.size,
    to: SMALL,
    run: (cache) => cache.set('key', SMALL),
  },
  'delete that leaves a credit': { options: { maxEntries: 300 }, from: SMALL, run: (cache) => cache.delete('key') },
  'set that evicts by frequency': {
    options: { maxEntries: BYSTANDERS.length, policy: 'frequency' },
    to: SMALL,
    evicts: true,
    run: (cache) => cache.set('key', SMALL),
  },
  'set that removes an expired entry': {
    prepare: (cache) => cache.set('brief', SMALL, { ttlMs: Number.MIN_VALUE }),
    to: SMALL,
    run: (cache) => cache.set('key', SMALL, { ttlMs: 1e9 }),
  },
  'size that finds an entry stale': { prepare: makeStale, run: (cache) => cache.size },
  'set over a stale entry': { prepare: makeStale, to: SMALL, run: (cache) => cache.set('key', SMALL) },
  'delete of a stale entry': { prepare: (cache) => makeStale(cache).size, run: (cache) => cache.delete('key') },
  'set that completes a dictionary': {
    options: { dictionary: 'auto' },
    prepare: (cache) => Array.from({ length: 31 }, (_, i) => cache.set('sample', bytesOf(i, 1024))),
    to: bytesOf(3, 1024),
    run: (cache) => cache.set('key', bytesOf(3, 1024)),
    after: (cache) =>
      assert(cache.set('a', bytesOf(3, 1024)).set('b', bytesOf(5, 999)) && same(cache.get('b'), bytesOf(5, 999))),
  },
  'set over a load in progress': {
    prepare: (cache) => void cache.namespace('').fetch('key', () => new Promise(() => {})),
    to: SMALL,
    run: (cache) => cache.set('key', SMALL),
  },
  'set that evicts for pages': {
    prepare: (cache) => cache.set('large', bytesOf(3, 18 * 4096 + 4000)),
    to: NEW,
    evicts: true,
    run: (cache) => cache.set('key', NEW),
  },
};

function stage(name) {
  const { options, from, prepare } = OPERATIONS[name];
  const world = createWorld(code);
  const settings = { capacity: 24 * 4096, chainSize: 8, maxEntries: 32, maxThreads: 3, lockTimeoutMs: 200, ...options };
  const other = world.plain().SharedCache.create(settings);
  for (const [key, value] of BYSTANDERS) other.set(key, value);
  if (from) other.set('key', from);
  prepare?.(other);
  other.pool.stats();
  const thread = world.stoppable();
  return { world, other, thread, victim: thread.lib.SharedCache.attach(other.buffer) };
}

function assertWhole(cache, { evicts, after }, allowed) {
  after?.(cache);
  assert(
    allowed.some((value) => same(cache.get('key'), value)),
    'the value is torn',
  );
  for (const [key, value] of BYSTANDERS) assert(same(cache.get(key), value) || (evicts && !cache.has(key)));
  cache.check();
  assert.equal(cache.size, [...cache.keys()].length);
  cache.clear();
  assert.equal(cache.pool.totalPages, 0, 'an object leaked');
  assert.equal(cache.stats().mmStat.orig_data_size, 0);
}

describe('a thread killed at every store', () => {
  test.each(Object.keys(OPERATIONS))('%s', (name) => {
    const operation = OPERATIONS[name];
    const { from, to, run } = operation;
    const points = forEachPoint((point) => {
      const { other, thread, victim } = stage(name);
      const { stopped } = thread.stopAt('kill', point, () => run(victim));
      if (point % 5 === 0) assert.equal(other.size, [...other.keys()].length);
      // Half the time the survivor meets the unfinished change before it recovers.
      if (point % 2 === 0) assert([from, to].some((value) => same(other.get('key'), value)));
      // A compactor knows only the pool.
      if (point % 3 === 0) other.pool.recover();
      else other.recover();
      assert.equal(other.size, [...other.keys()].length);
      if (!stopped) assert.equal(other.stats().evictions > 0, operation.evicts === true);
      assertWhole(other, operation, stopped ? [from, to] : [to]);
      return stopped;
    });
    expect(points).toBeGreaterThan(2);
  });

  test.each([
    ['a set at the limit', 300, (cache) => cache.set('key', 'v')],
    ['a set far from the limit', 20, (cache) => cache.set('key', 'v')],
    ['a delete far from the limit', 20, (cache) => cache.delete('old 1')],
  ])('maxEntries stays exact after %s', (_, filled, run) => {
    const points = forEachPoint((point) => {
      const world = createWorld(code);
      const other = world
        .plain()
        .SharedCache.create({ capacity: 2 ** 17, maxEntries: 300, maxThreads: 3, lockTimeoutMs: 200 });
      for (let i = 0; i < filled; i++) other.set(`old ${i}`, 'v');
      const thread = world.stoppable();
      const victim = thread.lib.SharedCache.attach(other.buffer);
      const { stopped } = thread.stopAt('kill', point, () => run(victim));
      if (point % 2) other.recover();
      const count = () => [...other.keys()].length;
      for (let i = 0, vacant = 300 - count(); i < vacant + 3; i++) other.set(`new ${i}`, 'v');
      assert.equal(count(), 300);
      assert.equal(other.size, 300);
      other.check();
      return stopped;
    });
    expect(points).toBeGreaterThan(10);
  });

  test('a local copy is never older than what the shared entry shows', () => {
    const points = forEachPoint((point) => {
      const { other, thread, victim } = stage('get with no lock');
      const view = other.namespace('', { encoding: 'bytes', localEntries: 1 });
      view.get('key');
      const { stopped } = thread.stopAt('kill', point, () => victim.set('key', bytesOf(9, 100)));
      assert(same(view.get('key'), other.get('key')) && same(view.get('key'), view.get('key')));
      return stopped;
    });
    expect(points).toBeGreaterThan(20);
  });

  test('a fetch that claims a key leaves it to the next', async () => {
    let point = 0;
    for (let stopped = true; stopped;) {
      const { other, thread, victim } = stage('set of a new key');
      const claim = () =>
        void victim
          .namespace('')
          .fetch('key', () => new Promise(() => {}))
          .catch(() => {});
      ({ stopped } = thread.stopAt('kill', ++point, claim));
      if (point % 2) assert(same(await other.namespace('', { encoding: 'bytes' }).fetch('key', () => SMALL), SMALL));
      other.recover();
      assert.equal(other.pool.stats().objects, other.size, `a marker leaked at step ${point}`);
      assertWhole(other, {}, [undefined, SMALL]);
    }
    expect(point).toBeGreaterThan(10);
  });

  test.each([
    ['claims a reload', false],
    ['postpones a reload that is overdue', true],
  ])('a fetch that %s leaves the old value, and the reload to the next', async (_, isOverdue) => {
    const clock = vi.spyOn(Date, 'now').mockReturnValue(Date.now());
    onTestFinished(() => clock.mockRestore());
    const hang = () => new Promise(() => {});
    let point = 0;
    for (let stopped = true; stopped;) {
      const { other, thread, victim } = stage('set over a stale entry');
      if (isOverdue) await staleView(other).fetch('key', hang, { timeoutMs: 60_000 });
      clock.mockReturnValue(Date.now() + 70_000);
      const claim = () =>
        void staleView(victim)
          .fetch('key', hang)
          .catch(() => {});
      ({ stopped } = thread.stopAt('kill', ++point, claim));
      if (point % 2) other.recover();
      assert.equal(other.size, BYSTANDERS.length);
      for (let tries = 0; !other.has('key'); tries++) {
        assert(tries < 3, `nobody reloads after step ${point}`);
        assert(same(await staleView(other).fetch('key', () => SMALL), STALE));
        await setImmediate();
        clock.mockReturnValue(Date.now() + 1001);
      }
      other.recover();
      assertWhole(other, {}, [SMALL]);
      other.destroy();
    }
    expect(point).toBeGreaterThan(10);
  });

  test.each([
    ['delete', (cache) => cache.delete('key')],
    ['deletePrefix', (cache) => cache.deletePrefix('k')],
  ])('a load ends after a %s of its key, and is not stored if that was complete', async (_, run) => {
    let point = 0;
    for (let stopped = true; stopped;) {
      const { other, thread, victim } = stage('set of a new key');
      const result = other.namespace('', { encoding: 'bytes' }).fetch('key', () => SMALL);
      ({ stopped } = thread.stopAt('kill', ++point, () => run(victim)));
      assert(same(await result, SMALL));
      other.recover();
      assertWhole(other, {}, stopped ? [undefined, SMALL] : [undefined]);
    }
    expect(point).toBeGreaterThan(4);
  });

  test('recovery itself', () => {
    const name = 'set over an old value';
    let points = 0;
    forEachPoint((first) => {
      let firstStopped;
      points += forEachPoint((point) => {
        const { world, other, thread, victim } = stage(name);
        firstStopped = thread.stopAt('kill', first, () => OPERATIONS[name].run(victim)).stopped;
        const recoverer = world.stoppable();
        const cache = recoverer.lib.SharedCache.attach(other.buffer);
        const { stopped } = recoverer.stopAt('kill', point, () => cache.recover());
        other.recover();
        assertWhole(other, {}, [OLD, NEW]);
        return stopped;
      });
      return firstStopped;
    }, 31);
    expect(points).toBeGreaterThan(100);
  });
});

describe.each(EXCEPTION_MODES)('%s at every call', (mode) => {
  test.each(Object.keys(OPERATIONS))('%s', (name) => {
    const operation = OPERATIONS[name];
    const points = forEachPoint((point) => {
      const { other, thread, victim } = stage(name);
      const { stopped, threw } = thread.stopAt(mode, point, () => operation.run(victim));
      const expected = threw ? operation.from : operation.to;
      assert(same(other.get('key'), expected));
      victim.check();
      victim.detach();
      assertWhole(other, operation, [expected]);
      return stopped;
    });
    expect(points).toBeGreaterThan(2);
  });
});
