import { spawn as spawnProcess } from 'node:child_process';
import { once } from 'node:events';
import { setImmediate as turn } from 'node:timers/promises';
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import {
  bytesOf,
  codeOf,
  hasNames,
  inProcess,
  memoryFolder,
  MiB,
  root,
  same,
  sharedWords,
  spawn,
  until,
} from '../support/helpers.js';

const OPTIONS = { ttlMs: 1000, staleMs: 60_000 };

/** A load that ends when the test says so. */
function gate() {
  const load = vi.fn(() => new Promise((resolve, reject) => Object.assign(load, { resolve, reject })));
  return load;
}

describe('in one thread', () => {
  let clock;
  const advance = (ms) => clock.mockReturnValue(Date.now() + ms);
  beforeEach(() => void (clock = vi.spyOn(Date, 'now').mockReturnValue(Date.now())));
  afterEach(() => clock.mockRestore());

  /** Key `k` has the value 'old', which has just expired. */
  function withStale(viewOptions, options) {
    const cache = SharedCache.create({ capacity: MiB, ...options });
    const view = cache.namespace('v:', { ...OPTIONS, ...viewOptions });
    view.set('k', 'old').get('k');
    advance(1000);
    return { cache, view };
  }

  test('fetch returns the old value at once, and one reload replaces it, each time that it expires', async () => {
    const { cache, view } = withStale({ localEntries: 4 });
    for (const [old, next] of [
      ['old', 'new'],
      ['new', 'newer'],
    ]) {
      const load = gate();
      expect(await Promise.all([1, 2, 3].map(() => view.fetch('k', load)))).toEqual([old, old, old]);
      expect([load.mock.calls, view.get('k')]).toEqual([[['k']], undefined]);
      load.resolve(next);
      await turn();
      expect([view.get('k'), cache.remainingTtlMs('v:k'), cache.size]).toEqual([next, 1000, 1]);
      advance(1000);
    }
    expect(cache.stats()).toMatchObject({ hits: 9, misses: 2, expirations: 3, entries: 0 });
    cache.check();
  });

  test.each([
    [
      'get',
      ({ cache, view }) => [view.get('k'), cache.get('v:k'), cache.getInto('v:k', new Uint8Array(9))],
      [undefined, undefined, undefined],
    ],
    ['has', ({ view }) => view.has('k'), false],
    ['size', ({ cache }) => cache.size, 0],
    ['keys and entries', ({ cache, view }) => [...view.keys(), ...view.entries(), ...cache], []],
    ['remainingTtlMs', ({ cache }) => cache.remainingTtlMs('v:k'), undefined],
    ['stats', ({ cache }) => [cache.stats().entries, cache.stats().expirations], [0, 1]],
    ['dump', ({ cache }) => SharedCache.create({ capacity: MiB }).load(cache.dump()), 0],
  ])('to %s it has expired, and fetch still has it', async (_, look, expected) => {
    const both = withStale({ localEntries: 4 });
    for (let round = 0; round < 2; round++) {
      expect(await look(both)).toEqual(expected);
      expect(await both.view.fetch('k', gate())).toBe('old');
    }
    both.cache.check();
  });

  test.each([
    ['delete', ({ view }) => expect(view.delete('k')).toBe(false), undefined],
    ['clear', ({ view }) => view.clear(), undefined],
    ['deletePrefix', ({ cache }) => expect(cache.deletePrefix('v')).toBe(0), undefined],
    ['set', ({ view }) => view.set('k', 'set'), 'set'],
    ['update', ({ view }) => view.update('k', (old) => `was ${old}`), 'was undefined'],
  ])('%s removes it, and wins over its reload', async (_, change, expected) => {
    const both = withStale();
    const load = gate();
    await both.view.fetch('k', load);
    change(both);
    load.resolve('late');
    await turn();
    expect(await both.view.fetch('k', () => undefined)).toBe(expected);
    expect(both.cache.pool.stats().objects).toBe(both.cache.size);
    both.cache.check();
  });

  test('once the window has ended, callers wait, and join a reload that is still running', async () => {
    const { cache, view } = withStale();
    view.set('other', 'x', { ttlMs: 1 });
    advance(59_999);
    const load = gate();
    expect(await view.fetch('k', load)).toBe('old');
    advance(2);
    expect([cache.size, cache.pool.stats().objects, cache.stats().expirations]).toEqual([0, 0, 2]);
    const waiting = view.fetch('k', load);
    load.resolve('new');
    expect([await waiting, load.mock.calls.length]).toEqual(['new', 1]);
  });

  test("an entry is served for the shorter of its own window and the caller's", async () => {
    const { cache, view } = withStale({ staleMs: Infinity });
    advance(1e9);
    expect(await view.fetch('k', () => undefined, { staleMs: 1e9 })).toBe(undefined);
    expect(await cache.namespace('v:').fetch('k', () => undefined)).toBe(undefined);
    expect(await view.fetch('k', gate(), { staleMs: 1e9 + 1 })).toBe('old');
    cache.set('v:plain', '1', { ttlMs: 1 });
    await cache.namespace('v:').fetch('own', () => 1, { ttlMs: 1, staleMs: 10 });
    advance(5);
    expect([await view.fetch('plain', () => 2), await view.fetch('own', gate())]).toEqual([2, 1]);
    cache.check();
  });

  test('update keeps the window of an entry that exists', async () => {
    const { cache, view } = withStale();
    view.set('n', 1);
    advance(500);
    cache.update('v:n', () => '2');
    advance(60_499);
    expect(await view.fetch('n', gate())).toBe(2);
    advance(1);
    expect(cache.size + cache.pool.stats().objects).toBe(0);
  });

  test.each([
    ['rejects', () => Promise.reject(new Error('down')), 'down'],
    ['throws', () => JSON.parse('{'), 'JSON'],
    ['gives what cannot be encoded', () => 1n, 'cannot be encoded'],
  ])('after a reload that %s the old value stays, and the next comes a second later', async (_, fails, message) => {
    const onStaleError = vi.fn();
    const { cache, view } = withStale({ onStaleError });
    const load = vi.fn(fails);
    for (let i = 0; i < 25; i++) {
      expect(await view.fetch('k', load)).toBe('old');
      await turn();
      advance(100);
      expect(cache.size).toBe(0);
    }
    expect(load).toHaveBeenCalledTimes(3);
    expect(onStaleError.mock.calls.map(([error, key]) => [error.message.includes(message), key])).toEqual(
      Array(3).fill([true, 'k']),
    );
    cache.check();
  });

  test('a reload that finds nothing removes the old value', async () => {
    const { view } = withStale();
    expect(await view.fetch('k', () => undefined)).toBe('old');
    await turn();
    expect(await view.fetch('k', () => 'new')).toBe('new');
  });

  test("the caller's signal does not end the reload, and detach ends it quietly", async () => {
    const onStaleError = vi.fn();
    const { cache, view } = withStale({ onStaleError });
    const other = SharedCache.attach(cache.buffer);
    const [first, second, controller] = [gate(), gate(), new AbortController()];
    await other.namespace('v:', { ...OPTIONS, onStaleError }).fetch('k', first);
    other.detach();
    await view.fetch('k', second, { signal: controller.signal });
    controller.abort();
    first.resolve('detached');
    second.resolve('new');
    await turn();
    expect([view.get('k'), onStaleError.mock.calls]).toEqual(['new', []]);
  });

  test.each(['evict', 'throw'])('stale entries never keep a new key out, with whenFull: %s', (whenFull) => {
    const { cache, view } = withStale({}, { maxEntries: 1, whenFull });
    expect(view.set('other', 1).get('other')).toBe(1);
    expect(cache.stats()).toMatchObject({ entries: 1, evictions: 0, expirations: 1 });
    cache.check();
  });

  test('a reload that finds no room leaves its old value', async () => {
    const onStaleError = vi.fn();
    const { cache, view } = withStale({ onStaleError }, { whenFull: 'throw', compression: 'none' });
    cache.set('fresh', bytesOf(1, 700_000));
    expect(await view.fetch('k', () => 'abc'.repeat(170_000))).toBe('old');
    await turn();
    expect(onStaleError.mock.calls).toMatchObject([[{ code: 'ERR_ZS_OUT_OF_MEMORY' }, 'k']]);
    expect(await view.fetch('k', () => 'new')).toBe('old');
  });

  test('with more reloads than markers, each key is still reloaded once', async () => {
    const { view } = withStale({}, { maxEntries: 400 });
    const keys = Array.from({ length: 399 }, (_, i) => `${i}`);
    for (const key of keys) view.set(key, 0);
    advance(1000);
    const load = vi.fn(() => new Promise(() => {}));
    for (const key of [...keys, ...keys]) expect(await view.fetch(key, load)).toBe(0);
    expect(load).toHaveBeenCalledTimes(keys.length);
  });

  test.each([
    ['short', bytesOf(1, 30), {}],
    ['compressed', Buffer.alloc(900, 'compressible'), {}],
    ['made with a dictionary', Buffer.alloc(90, 'compressible'), { dictionary: ['compressible'.repeat(9)] }],
    ['long', bytesOf(1, 70_000), {}],
    ['long and compressed', Buffer.alloc(70_000, 'compressible'), {}],
  ])(
    'a value that is %s reads the same by every way, and a snapshot keeps only its expiry',
    async (_, value, options) => {
      const cache = SharedCache.create({ capacity: MiB, ...options });
      const view = cache.namespace('', { ...OPTIONS, encoding: 'bytes' }).set('k', value);
      const target = new Uint8Array(value.length);
      cache.getInto('k', target);
      expect(same(target, value) && same(view.get('k'), value)).toBe(true);
      expect([cache.getString('k'), cache.stats().mmStat.orig_data_size]).toEqual([
        Buffer.from(value).toString(),
        value.length,
      ]);
      const snapshot = [...cache.dump()];
      const restored = SharedCache.create({ capacity: MiB });
      await restored.load(snapshot);
      expect([same(restored.get('k'), value), restored.remainingTtlMs('k')]).toEqual([true, 1000]);
      advance(1000);
      expect(await restored.load(snapshot)).toBe(0);
      expect(same(await view.fetch('k', gate()), value)).toBe(true);
      cache.check();
    },
  );

  test.each([
    { staleMs: -1 },
    { staleMs: NaN },
    { staleMs: '1' },
    { onStaleError: null },
    { timeoutMs: 0 },
    { timeoutMs: null },
  ])('%j is refused', async (options) => {
    const { cache, view } = withStale();
    expect(codeOf(() => cache.namespace('', options))).toBe('ERR_ZS_INVALID_ARGUMENT');
    await expect(view.fetch('k', () => 1, options)).rejects.toMatchObject({ code: 'ERR_ZS_INVALID_ARGUMENT' });
  });
});

test('no failure of a reload, or of onStaleError, is an unhandled rejection', () => {
  const { status, stderr } = inProcess(async (lib) => {
    const cache = lib.SharedCache.create({ capacity: 2 ** 20 });
    const view = cache.namespace('', { ttlMs: Number.MIN_VALUE, staleMs: 60_000, timeoutMs: 20 });
    const fail = () => Promise.reject(new Error('down'));
    const failLate = () => new Promise((resolve) => setTimeout(resolve, 40)).then(fail);
    for (const [i, onStaleError] of [undefined, fail, () => JSON.parse('{')].entries()) {
      await view.set(`a${i}`, 1).fetch(`a${i}`, fail, { onStaleError });
      await view.set(`b${i}`, 1).fetch(`b${i}`, failLate, { onStaleError });
    }
    await new Promise((resolve) => setTimeout(resolve, 60));
    await view.set('c', 1).fetch('c', failLate);
    cache.destroy();
  });
  expect([status, stderr]).toEqual([0, '']);
});

describe('among threads and processes', () => {
  const LONG = { ttlMs: 1e9, staleMs: 1e9 };
  const makeStale = (cache) => cache.namespace('', LONG).set('k', 'old', { ttlMs: Number.MIN_VALUE });

  /** Fetches the stale key until `words[1]` is set. `words[0]` counts the loads, and `words[2]` the threads that have begun. */
  const keepFetching = async (lib, { buffer, words, fails }) => {
    const view = lib.SharedCache.attach(buffer).namespace('', { staleMs: 1e9 });
    const load = () => (Atomics.add(words, 0, 1), fails ? Promise.reject(new Error('down')) : new Promise(() => {}));
    const values = new Set();
    for (let calls = 1; Atomics.load(words, 1) === 0; calls++) {
      values.add(await view.fetch('k', load));
      if (calls === 200) Atomics.add(words, 2, 1);
    }
    return [...values];
  };

  test.each([
    ['one thread reloads', false],
    ['reloads that fail are spaced out', true],
  ])('%s, and nobody waits', async (_, fails) => {
    const cache = SharedCache.create({ capacity: MiB });
    makeStale(cache);
    const [words, start] = [sharedWords(3), Date.now()];
    const workers = [1, 2, 3].map(() => spawn(keepFetching, { buffer: cache.buffer, words, fails }));
    await until(() => Atomics.load(words, 2) === 3, 'all threads have fetched');
    Atomics.store(words, 1, 1);
    const loads = Atomics.load(words, 0);
    expect(await Promise.all(workers.map(({ result }) => result))).toEqual([['old'], ['old'], ['old']]);
    expect(loads).toBeGreaterThan(0);
    expect(loads).toBeLessThanOrEqual(fails ? 1 + (Date.now() - start) / 1000 : 1);
    cache.check();
  });

  async function expectTakeover(view, kill) {
    const load = vi.fn(() => 'new');
    expect([await view.fetch('k', load), load.mock.calls]).toEqual(['old', []]);
    await kill();
    while ((await view.fetch('k', load)) === 'old') await turn();
    expect([view.get('k'), load.mock.calls.length]).toEqual(['new', 1]);
  }

  test('a thread that is killed as it reloads is replaced', async () => {
    const cache = SharedCache.create({ capacity: MiB });
    const [view, words] = [makeStale(cache), sharedWords(3)];
    const worker = spawn(keepFetching, { buffer: cache.buffer, words, fails: false });
    cache.pool.watch(worker);
    await until(() => Atomics.load(words, 0) === 1, 'the reload has begun');
    await expectTakeover(view, () => worker.terminate());
  });

  test.skipIf(!hasNames)('so is a process', async () => {
    const directory = memoryFolder();
    const cache = SharedCache.open('stale', { capacity: MiB, directory });
    const view = makeStale(cache);
    const source = `import { SharedCache } from 'zsmalloc/cache';
      const load = () => new Promise(() => { setInterval(() => {}, 1000); console.log('reloading'); });
      await SharedCache.open('stale', { directory: process.argv[1] }).namespace('', { staleMs: 1e9 }).fetch('k', load);`;
    const child = spawnProcess(process.execPath, ['--input-type=module', '-e', source, directory], { cwd: root });
    onTestFinished(() => child.kill('SIGKILL'));
    await once(child.stdout, 'data');
    await expectTakeover(view, () => child.kill('SIGKILL'));
    cache.destroy();
  });
});
