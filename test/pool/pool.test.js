import { inspect } from 'node:util';
import { runInNewContext } from 'node:vm';
import { describe, expect, test } from 'vitest';
import { formatClasses, Pool, ZsmallocError } from 'zsmalloc';
import { Header, State } from '../../src/layout/words.ts';
import { bytesOf, codeOf, fragment, MiB, same } from '../support/helpers.js';

const small = (options) => Pool.create({ capacity: MiB, ...options });

/** A pool in which no two free pages are adjacent. */
function checkered() {
  const pool = small();
  fragment(pool, 256, 4096);
  return pool;
}

describe('bytes', () => {
  test('any view or buffer, from any realm, gives just its own bytes', () => {
    const pool = small();
    const backing = Uint8Array.from({ length: 16 }, (_, i) => i);
    const sources = [
      Buffer.from([4, 5, 6, 7]),
      new DataView(backing.buffer, 4, 4),
      new Uint16Array(backing.buffer, 4, 2),
      backing.buffer.slice(4, 8),
      runInNewContext('new Uint8Array([3, 4, 5, 6, 7]).subarray(1)'),
      runInNewContext('new Uint8Array([4, 5, 6, 7]).buffer'),
    ];
    for (const source of sources) expect([...pool.read(pool.put(source))]).toEqual([4, 5, 6, 7]);
  });

  test('read gives a plain array that owns its buffer', () => {
    const pool = small();
    const copy = pool.read(pool.put(Buffer.from('abc')));
    expect([copy.constructor, copy.buffer.constructor, copy.buffer.byteLength]).toEqual([Uint8Array, ArrayBuffer, 3]);
  });

  test('every alignment of source, target and offset, across distant pages', () => {
    const pool = checkered();
    const handles = [pool.calloc(3000), pool.calloc(3000)];
    for (const handle of handles) {
      for (const offset of [0, 1, 4, 8, 1087, 1088, 1089, 2990]) {
        for (let skew = 0; skew < 9; skew++) {
          const source = bytesOf(skew + offset, 3009).subarray(skew, skew + 3000 - offset);
          const target = new Uint8Array(4000).subarray(8 - skew);
          pool.write(handle, source, offset);
          expect(pool.readInto(handle, target, offset)).toBe(source.length);
          expect(same(target.subarray(0, source.length), source)).toBe(true);
        }
      }
    }
    expect(pool.readInto(handles[0], new Uint8Array(10))).toBe(10);
    expect(pool.readInto(handles[0], new Uint8Array(10), 3000)).toBe(0);
  });

  test('calloc clears a slot that was used', () => {
    const pool = checkered();
    for (const handle of [1, 2].map((seed) => pool.put(bytesOf(seed, 3000)))) pool.free(handle);
    for (let i = 0; i < 2; i++) expect(same(pool.read(pool.calloc(3000)), new Uint8Array(3000))).toBe(true);
  });
});

describe('mappings', () => {
  test('a view is aligned, exact and not a copy, even across adjacent pages', () => {
    const pool = small();
    for (const size of [1, 33, 3000, 3000, 4096]) {
      const view = pool.map(pool.malloc(size));
      expect([view.length, view.byteOffset % 16, view.buffer === pool.buffer]).toEqual([size, 0, true]);
    }
  });

  test.each([
    [['ro'], false],
    [['wo'], true],
    [['rw'], true],
    [['ro', 'rw', 'ro'], true],
  ])('a private copy mapped as %j is written back: %s', (modes, written) => {
    const pool = checkered();
    const [, handle] = [pool.calloc(3000), pool.calloc(3000)];
    const views = modes.map((mode) => pool.map(handle, mode));
    expect(views[0].buffer).not.toBe(pool.buffer);
    expect(new Set(views).size).toBe(1);
    views[0].fill(7);
    for (let i = 0; i < modes.length; i++) pool.unmap(handle);
    expect(new Set(pool.read(handle))).toEqual(new Set([written ? 7 : 0]));
    expect(codeOf(() => pool.unmap(handle))).toBe('ERR_ZS_INVALID_ARGUMENT');
  });

  test('a mapping outlives its handle', () => {
    const pool = small();
    const handle = pool.put(bytesOf(1, 100));
    const view = pool.map(handle);
    pool.free(handle);
    expect([pool.has(handle), codeOf(() => pool.map(handle))]).toEqual([false, 'ERR_ZS_INVALID_HANDLE']);
    for (const other of Array.from({ length: 100 }, () => pool.calloc(100))) pool.free(other);
    pool.compact();
    expect(view).toEqual(bytesOf(1, 100));
    pool.unmap(handle);
    expect(pool.totalPages).toBe(0);
  });

  test('compaction works around mapped objects and leaves them in place', () => {
    const pool = small();
    const model = fragment(pool, 64, 512, 8);
    const [handle, bytes] = [...model][3];
    const view = pool.map(handle);
    expect(pool.compact()).toBe(7);
    for (let i = 0; i < 20; i++) pool.calloc(4096);
    expect(same(view, bytes)).toBe(true);
  });

  test('withMapped unmaps on return, on a throw, and when a promise settles', async () => {
    const pool = small({ maxMappings: 1 });
    const [one, other] = [pool.calloc(8), pool.calloc(8)];
    const tryOther = () => codeOf(() => pool.withMapped(other, 'ro', () => {}));
    const failure = new Error('mine');
    expect(pool.withMapped(one, 'ro', (view) => view.length)).toBe(8);
    const fail = () => {
      throw failure;
    };
    expect(codeOf(() => pool.withMapped(one, 'rw', fail))).toBe(failure);
    const pending = pool.withMapped(one, 'rw', async () => 5);
    expect(tryOther()).toBe('ERR_ZS_TOO_MANY_MAPPINGS');
    expect(await pending).toBe(5);
    await expect(pool.withMapped(one, 'rw', async () => fail())).rejects.toBe(failure);
    expect(tryOther()).toBe('no error');
  });
});

describe('a full pool', () => {
  test('compacts, reports out of memory, and works again after a free', () => {
    const pool = small();
    const model = fragment(pool, 2048, 512);
    const pages = Array.from({ length: 128 }, () => pool.malloc(4096));
    expect(pool.stats().pagesCompacted).toBe(128);
    expect(pool.tryMalloc(4096)).toBeUndefined();
    expect(() => pool.put(new Uint8Array(1))).toThrow(/256 of 256 pages.*raise capacity/);
    pool.free(pages[0]);
    expect(pool.sizeOf(pool.malloc(1))).toBe(1);
    expect([...model].every(([handle, bytes]) => same(pool.read(handle), bytes))).toBe(true);
  });

  test.each([1, 100, 5000])('gives exactly maxObjects handles: %i', (maxObjects) => {
    const pool = Pool.create({ capacity: 64 * MiB, maxObjects });
    const handles = Array.from({ length: maxObjects }, (_, i) => pool.malloc(1 + ((i * 37) % 900)));
    expect(() => pool.malloc(1)).toThrow(/raise maxObjects/);
    pool.free(handles[0]);
    expect(pool.has(pool.malloc(4000))).toBe(true);
  });

  test('fills with multi-page zspages when no two free pages are adjacent', () => {
    const pool = checkered();
    const handles = Array.from({ length: (128 / 8) * 9 }, (_, i) => pool.put(bytesOf(i, 3632)));
    expect(pool.totalPages).toBe(256);
    expect(handles.every((handle, i) => same(pool.read(handle), bytesOf(i, 3632)))).toBe(true);
    pool.check();
  });
});

describe('bad input', () => {
  // prettier-ignore
  test.each([
    undefined, null, 5, [], {}, { capacity: '1048576' }, { capacity: NaN }, { capacity: 8 * 4096 - 1 }, { capacity: 2 ** 35 },
    ...[
      { size: 1 }, { name: 5 }, { name: 'x'.repeat(257) }, { chainSize: 3 }, { chainSize: 17 }, { chainSize: null },
      { pageSize: 5000 }, { pageSize: 2048 }, { maxObjects: 0 }, { maxThreads: 1001 }, { maxMappings: 1.5 }, { lockTimeoutMs: -1 },
    ].map((option) => ({ capacity: MiB, ...option })),
  ].map((options) => [options]))('options %j', (options) => {
    expect(codeOf(() => Pool.create(options))).toBe('ERR_ZS_INVALID_ARGUMENT');
  });

  test('sizes, ranges, modes and bytes', () => {
    const pool = small();
    const handle = pool.put(bytesOf(1, 10));
    pool.free(pool.malloc(1));
    const detached = new ArrayBuffer(8);
    structuredClone(detached, { transfer: [detached] });
    const calls = [
      ...[0, -1, 1.5, NaN, Infinity, '8', 8n, null, undefined].flatMap((size) =>
        ['malloc', 'tryMalloc', 'calloc', 'lookupClassIndex'].map((method) => () => pool[method](size)),
      ),
      ...['\ud800', [1], 5, null, {}, detached].map((bytes) => () => pool.put(bytes)),
      ...[-1, 0.5, 11, '0', null].map((offset) => () => pool.readInto(handle, new Uint8Array(1), offset)),
      () => pool.write(handle, new Uint8Array(11)),
      () => pool.write(handle, new Uint8Array(1), 10),
      () => pool.map(handle, 'r'),
      () => pool.withMapped(handle, 'ro'),
      () => pool.unmap(handle),
      () => pool.free(String(handle)),
      () => pool.watch({}),
      () => new Pool({ capacity: MiB }),
      () => formatClasses(pool),
    ];
    for (const call of calls) expect(codeOf(call)).toBe('ERR_ZS_INVALID_ARGUMENT');
    for (const size of [4097, 2 ** 40]) expect(codeOf(() => pool.tryMalloc(size))).toBe('ERR_ZS_TOO_LARGE');
    pool.check();
    expect([...pool.handles()].map((live) => pool.read(live))).toEqual([bytesOf(1, 10)]);
  });

  test('handles that are freed, made up or foreign', () => {
    const pool = small();
    const freed = pool.malloc(8);
    pool.free(freed);
    const live = pool.calloc(8);
    const bytes = new Uint8Array(1);
    const junk = [freed, live + 1, live + 2 ** 31, live - 2 ** 52, -live, 0, 1, 0.5, NaN, Infinity, 2 ** 53, 2 ** 52];
    // About one foreign handle in a million passes for this pool's own.
    const foreign = [small().malloc(8), small().malloc(8)].find((handle) => handle !== live);
    for (const handle of [...junk, foreign]) {
      expect(pool.has(handle)).toBe(false);
      for (const method of ['free', 'sizeOf', 'read', 'map'])
        expect(codeOf(() => pool[method](handle))).toBe('ERR_ZS_INVALID_HANDLE');
      for (const method of ['write', 'readInto'])
        expect(codeOf(() => pool[method](handle, bytes))).toBe('ERR_ZS_INVALID_HANDLE');
    }
    for (const value of [undefined, null, {}, Symbol('x'), BigInt(live), String(live)])
      expect(pool.has(value)).toBe(false);
    expect(pool.has(JSON.parse(JSON.stringify(Float64Array.of(live)[0])))).toBe(true);
    pool.check();
  });

  test('generations run on through their wrap', () => {
    const pool = small({ maxObjects: 1 });
    new Int32Array(pool.buffer)[Header.FirstGeneration] = -2 << State.GenerationShift;
    const handles = Array.from({ length: 6 }, () => {
      const handle = pool.malloc(1);
      pool.free(handle);
      pool.stats();
      return handle;
    });
    expect(new Set(handles).size).toBe(6);
  });

  test('buffers that are not pools of this layout', () => {
    const copyOf = (change) => {
      const words = new Int32Array(small().buffer.slice(0));
      change(words);
      return words.buffer;
    };
    const buffers = [undefined, {}, new ArrayBuffer(4096), new SharedArrayBuffer(3), new SharedArrayBuffer(MiB)];
    buffers.push(
      small().buffer.slice(0, MiB),
      copyOf((words) => words[1]++),
      copyOf((words) => words.fill(-1, 5, 12)),
    );
    for (const buffer of buffers) expect(codeOf(() => Pool.attach(buffer))).toBe('ERR_ZS_BAD_BUFFER');
  });

  test("an error is a ZsmallocError, and a pool's name stays text in it", () => {
    const free = () => small({ name: '\u001b[2J\u009b\n' }).free(1);
    expect(free).toThrow(ZsmallocError);
    expect(free).toThrow('"\\u001b[2J\\u009b\\n"');
  });
});

test('pageMap gives each page as free, or by how full it is', () => {
  const pool = small();
  pool.malloc(4096);
  for (let i = 0; i < 2; i++) pool.malloc(512);
  pool.stats();
  expect([pool.pageMap().length, ...pool.pageMap().subarray(0, 3)]).toEqual([256, 100, 25, 0]);
});

test('console.log shows the name and the main figures, also of a closed pool', () => {
  const pool = small({ name: 'tiles\u001b' });
  pool.malloc(4096);
  expect(inspect(pool, { breakLength: 200 })).toMatch(
    /^Pool { name: 'tiles\\x1B', capacity: 1048576, .*pagesUsed: 1 }$/,
  );
  pool.detach();
  expect(inspect(pool)).toContain('closed: true');
});

describe('attaching', () => {
  test('wrappers of one memory share a thread slot and its mappings, until the last detach', () => {
    const first = small({ maxThreads: 1, name: 'näme \u{1f600}', chainSize: 5 });
    const second = Pool.attach(structuredClone(first.buffer));
    expect(second).toMatchObject({ name: first.name, chainSize: 5, capacity: MiB, pageSize: 4096 });
    expect(() => (second.capacity = 1)).toThrow(TypeError);
    const handle = first.malloc(100);
    const view = first.map(handle);
    first.detach();
    first[Symbol.dispose]();
    expect(codeOf(() => first.malloc(100))).toBe('ERR_ZS_CLOSED');
    expect(second.map(handle)).toBe(view);
    second.free(handle);
    second.detach();
    expect(Pool.attach(first.buffer).stats()).toMatchObject({ threads: 1, pagesUsed: 0 });
  });

  test('a copy of a buffer is another pool', () => {
    const pool = small();
    const handle = pool.malloc(1);
    const copy = Pool.attach(pool.buffer.slice(0));
    copy.free(handle);
    expect([pool.has(handle), Pool.attach(copy.buffer).has(handle)]).toEqual([true, false]);
    copy.check();
  });

  test('destroy closes every call', () => {
    const pool = small();
    const other = Pool.attach(pool.buffer);
    const handle = other.malloc(1);
    pool.destroy();
    const methods = ['malloc', 'free', 'has', 'read', 'unmap', 'handles', 'stats', 'compact', 'recover', 'destroy'];
    for (const method of methods)
      expect(codeOf(() => other[method](method === 'malloc' ? 1 : handle))).toBe('ERR_ZS_CLOSED');
    other.detach();
    expect(codeOf(() => Pool.attach(pool.buffer))).toBe('ERR_ZS_CLOSED');
  });
});
