/**
 * Races for the seeded scheduler. Each thread gets its own pool or cache, what `setUp` returned, and
 * `step`, which lets other threads run in the midst of the test's own work.
 */
import assert from 'node:assert/strict';
import { bytesOf, codeOf, fragment, releaseAll, same } from './data.js';

const SIZE = 1024;
const options = { capacity: 2 ** 20 };

/** Four zspages with one object each, so that compaction moves three. */
const sparse = (pool) => [...fragment(pool, 16, SIZE, 4)];

function assertIntact(pool, objects) {
  for (const [handle, bytes] of objects) assert(same(pool.read(handle), bytes), 'an object was damaged');
}

/** Compacts, and then writes over whatever memory that freed. */
function compactAndReuse(pool) {
  const freed = pool.compact();
  for (const handle of [1, 2, 3].map((seed) => pool.put(bytesOf(seed + 99, 4096)))) pool.free(handle);
  return freed;
}

function watchMapped(pool, objects, step) {
  for (const [handle, bytes] of objects) {
    const look = (view) => {
      for (let i = 0; i < 40; i++) step();
      assert(same(view, bytes), 'a mapped object changed');
    };
    const code = codeOf(() => pool.withMapped(handle, 'ro', look));
    if (code !== 'no error' && code !== 'ERR_ZS_INVALID_HANDLE') throw new Error(code);
  }
}

const repeat = (times, list) => Array.from({ length: times }, () => list).flat();
const watchOften = (pool, objects, step) => watchMapped(pool, repeat(16, objects), step);

function rewrite(pool, objects) {
  for (let round = 1; round <= 12; round++) {
    for (const [handle] of objects) {
      const bytes = bytesOf(round, SIZE);
      if (round % 2) pool.withMapped(handle, 'wo', (view) => view.set(bytes));
      else pool.write(handle, bytes);
    }
    assertIntact(
      pool,
      objects.map(([handle]) => [handle, bytesOf(round, SIZE)]),
    );
  }
}

/** How many of the frees won. */
const freeAll = (pool, objects) => objects.filter(([handle]) => codeOf(() => pool.free(handle)) === 'no error').length;

function freeSlowly(pool, objects, step) {
  for (const [handle] of objects.slice(1)) {
    for (let i = 0; i < 150; i++) step();
    pool.free(handle);
    assert(pool.totalPages > 0);
  }
}

function freeAndReuse(pool, objects) {
  for (const [handle] of objects) {
    pool.free(handle);
    pool.free(pool.put(bytesOf(77, SIZE)));
  }
}

const putSome = (seed) => (pool) =>
  Array.from({ length: 8 }, (_, i) => [pool.put(bytesOf(seed + i, SIZE)), bytesOf(seed + i, SIZE)]);

function takeTheLock(pool) {
  for (let i = 0; i < 3; i++) {
    pool.free(pool.malloc(4096));
    assert(pool.totalPages <= 3);
  }
}

const large = { ...options, maxObjectSize: 2 ** 20 };

function churnLarge(pool) {
  for (const size of [4100, 40_000, 9000]) {
    const handle = pool.put(bytesOf(size, size));
    assertIntact(pool, [[handle, bytesOf(size, size)]]);
    pool.free(handle);
  }
}

/** The first thread opens a scope and shows its id, and two members, on the board. */
const newBoard = () => new Float64Array(new SharedArrayBuffer(32));

function ownScope(pool, board, step) {
  const scope = pool.openScope();
  board.set([scope.id, scope.malloc(40), scope.malloc(40)]);
  for (let i = 0; i < 100; i++) step();
  scope.close();
}

/** Returns the objects that must outlive the scope. */
function useScope(pool, board, step) {
  for (let i = 0; i < 3000 && board[0] === 0; i++) step();
  const survivors = [];
  const attempt = (fn) => assert.match(codeOf(fn), /no error|CLOSED|INVALID_HANDLE/);
  if (board[0] === 0) return survivors;
  attempt(() => pool.free(board[1]));
  survivors.push(pool.malloc(40));
  attempt(() => (pool.joinScope(board[0]).keep(board[2]), survivors.push(board[2])));
  for (const size of [40, 5000]) attempt(() => pool.joinScope(board[0]).put(bytesOf(1, size)));
  attempt(() => pool.joinScope(board[0]).malloc(40));
  attempt(() => {
    const scope = pool.joinScope(board[0]);
    // The free leaves a slot ready, for the fast path.
    for (let i = 0; i < 3; i++) {
      pool.free(pool.malloc(40));
      scope.malloc(40);
    }
  });
  return survivors;
}

const assertSurvivors = (pool, _, [, ...survivors]) =>
  assert.deepEqual(new Set(pool.handles()), new Set(survivors.flat()), 'an object leaked, or an outsider was freed');

const VALUES = [bytesOf(1, 9000), bytesOf(2, 5000), bytesOf(3, 100)];
const cacheOptions = { capacity: 32 * 4096, maxEntries: 4 };

function readWhole(cache) {
  for (let i = 0; i < 6; i++) {
    const value = cache.get('key');
    assert(value === undefined || VALUES.some((whole) => same(value, whole)), 'a value was torn');
  }
}

function replaceOften(cache) {
  for (const value of VALUES) cache.set('key', value);
  cache.delete('key');
  cache.set('key', VALUES[0]);
}

function writeVersions(cache) {
  for (let version = 1; version <= 6; version++)
    cache.set('key', bytesOf(version, 50).fill(version, 0, 1)).set('other', 'x');
}

function readVersions(cache) {
  const value = new Uint8Array(50);
  for (let i = 0, last = 0; i < 30; i++, last = value[0]) {
    assert.equal(cache.getInto('key', value), 50, 'a key that was there throughout was missed');
    assert(value[0] >= last && same(value, bytesOf(value[0], 50).fill(value[0], 0, 1)), 'a value was torn or stale');
  }
}

function count(cache) {
  for (let i = 0; i < 3; i++) cache.update('count', (old) => Uint8Array.of((old?.[0] ?? 0) + 1));
}

const setMany = (prefix) => (cache) => {
  for (let i = 0; i < 4; i++) cache.set(`${prefix}${i}`, VALUES[i % 3]);
};

const channelOptions = { capacity: 16 * 4096, maxMessages: 2 };

/** Returns the numbers that were sent. */
const sendFrom = (first) => (channel) =>
  [first, first + 1, first + 2].filter(
    (n) => codeOf(() => channel.sendSync(new Uint8Array(n % 2 ? 30_000 : 9).fill(n))) === 'no error',
  );

function consumeAll(channel) {
  const seen = [];
  channel.consumeSync((bytes) => seen.push(bytes.at(-1)));
  return seen;
}

function consumeOnBoard(channel, board, step) {
  channel.consumeSync((bytes) => {
    for (let i = 0; i < 20; i++) step();
    board[bytes[0]]++;
  });
}

/** Message 0 fails at every attempt. The board counts its attempts, its giving up, and the other two messages. */
function giveUpOnBoard(channel, board, step) {
  const handle = ([number]) => {
    for (let i = 0; i < 20; i++) step();
    board[number === 0 ? 0 : 1 + number]++;
    if (number === 0) throw new Error('failed');
  };
  channel.consumeSync(handle, { maxAttempts: 2, onGiveUp: () => (step(), board[1]++) });
}

export const SCENARIOS = {
  'channel: a death against retries and giving up': {
    kind: 'Channel',
    options: { ...channelOptions, maxMessages: 4 },
    kills: 400,
    setUp: (channel) => (sendFrom(0)(channel), channel.close(), newBoard()),
    threads: [giveUpOnBoard, giveUpOnBoard, giveUpOnBoard],
    verify: (_, board) =>
      assert.match(board.join(''), /^(2111|1111|2211|2121|2112)$/, 'a message was lost, or had too many attempts'),
  },
  'channel: sleep against wake': {
    kind: 'Channel',
    options: channelOptions,
    longestBurst: 6,
    setUp: () => undefined,
    threads: [sendFrom(1), sendFrom(4), (channel) => Array.from({ length: 6 }, () => channel.receiveSync()[0])],
    verify: (_, __, [, , seen]) =>
      assert.deepEqual(
        [seen.filter((n) => n < 4), seen.filter((n) => n >= 4)],
        [
          [1, 2, 3],
          [4, 5, 6],
        ],
      ),
  },
  'channel: close against send': {
    kind: 'Channel',
    options: channelOptions,
    setUp: () => undefined,
    threads: [sendFrom(1), (channel) => (sendFrom(4)(channel), channel.close()), consumeAll, consumeAll],
    verify: (_, __, [sent, , ...seen]) =>
      assert.deepEqual(seen.flat().toSorted(), [...sent, 4, 5, 6], 'a message was lost, or came twice'),
  },
  'channel: a death against redelivery': {
    kind: 'Channel',
    options: { ...channelOptions, maxMessages: 4 },
    kills: 300,
    setUp: (channel) => (sendFrom(0)(channel), channel.close(), newBoard()),
    threads: [consumeOnBoard, consumeOnBoard, consumeOnBoard],
    verify: (_, board) => assert.match(board.join(''), /^(1110|2110|1210|1120)$/, 'a message was lost'),
  },
  'map against move': {
    options,
    setUp: sparse,
    longestBurst: 11,
    threads: [compactAndReuse, watchOften, watchOften],
    verify: assertIntact,
  },
  'write against move': {
    options,
    setUp: sparse,
    threads: [compactAndReuse, rewrite],
    verify: (pool, objects) =>
      assertIntact(
        pool,
        objects.map(([handle]) => [handle, bytesOf(12, SIZE)]),
      ),
  },
  'free against move': {
    options,
    setUp: sparse,
    threads: [compactAndReuse, freeSlowly],
    verify: (pool, objects) => assertIntact(pool, objects.slice(0, 1)),
  },
  'free against free': {
    // In a smaller pool a thread's cache has so little room that `free` takes the slow path.
    options: { ...options, capacity: 2 ** 24 },
    longestBurst: 4,
    setUp: sparse,
    threads: [freeAll, freeAll, freeAll],
    verify: (pool, objects, wins) =>
      assert.equal(wins[0] + wins[1] + wins[2], objects.length, 'a handle was freed twice'),
  },
  'free against unmap': {
    options,
    longestBurst: 7,
    setUp: sparse,
    threads: [freeAndReuse, watchMapped, watchMapped],
    verify: (pool) => assert.equal(pool.totalPages, 0, 'a freed object kept its slot'),
  },
  'refill against compaction': {
    options,
    setUp: sparse,
    threads: [compactAndReuse, putSome(200), compactAndReuse],
    verify: (pool, objects, values) => assertIntact(pool, [...objects, ...values[1]]),
  },
  "the lock's sleep and wake": {
    options,
    longestBurst: 6,
    setUp: () => undefined,
    threads: [takeTheLock, takeTheLock, takeTheLock],
    verify: (pool) => assert.equal(pool.totalPages, 0),
  },
  'a mover killed among users and rescuers': {
    options,
    kills: 1500,
    setUp: sparse,
    threads: [
      (pool) => pool.compact(),
      (pool, objects, step) => (watchOften(pool, objects, step), pool.recover()),
      (pool) => [putSome(200)(pool), pool.recover()][0],
    ],
    verify: (pool, objects, values) => assertIntact(pool, [...objects, ...values[2]]),
  },
  'large objects against each other and a move': {
    options: large,
    longestBurst: 11,
    setUp: (pool) => [...fragment(pool, 16, 4100, 4)],
    threads: [
      compactAndReuse,
      churnLarge,
      (pool, objects, step) => (churnLarge(pool), watchMapped(pool, objects, step)),
    ],
    verify: assertIntact,
  },
  'giving memory back against allocation and mapping': {
    options,
    longestBurst: 10,
    setUp(pool) {
      const low = Array.from({ length: 30 }, () => pool.malloc(4096));
      const objects = sparse(pool);
      for (const handle of low) pool.free(handle);
      return objects;
    },
    threads: [(pool, _, step, lib) => releaseAll(lib, pool, step), putSome(200), watchOften],
    verify: (pool, objects, values) => assertIntact(pool, [...objects, ...values[1]]),
  },
  "stealing cached slots against their owner's malloc": {
    options,
    longestBurst: 12,
    setUp: (pool) => void Array.from({ length: 255 }, () => pool.malloc(4096)),
    threads: [
      (pool) =>
        Array.from({ length: 4 }, () => pool.tryMalloc(4096))
          .filter(Boolean)
          .map((handle) => (pool.write(handle, bytesOf(1, 4096)), [handle, bytesOf(1, 4096)])),
      (pool, _, step) => {
        for (let i = 0; i < 150; i++) {
          const handle = pool.tryMalloc(SIZE);
          if (handle === undefined) return;
          pool.write(handle, bytesOf(i, SIZE));
          assertIntact(pool, [[handle, bytesOf(i, SIZE)]]);
          pool.free(handle);
          for (let idle = 0; idle < 40; idle++) step();
        }
      },
    ],
    verify: (pool, _, [made]) => assertIntact(pool, made),
  },
  'scope: close against malloc, free and keep': {
    options: large,
    longestBurst: 10,
    setUp: newBoard,
    threads: [ownScope, useScope, useScope],
    verify: assertSurvivors,
  },
  'scope: an owner killed among users and a rescuer': {
    options: large,
    kills: 900,
    setUp: newBoard,
    threads: [ownScope, useScope, (pool, board, step) => [useScope(pool, board, step), pool.recover()][0]],
    verify: assertSurvivors,
  },
  'cache: get against set, delete and a move': {
    kind: 'SharedCache',
    options: cacheOptions,
    setUp(cache) {
      const spacers = Array.from({ length: 70 }, () => cache.pool.malloc(112));
      cache.set('key', VALUES[2]);
      for (const handle of spacers.slice(1)) cache.pool.free(handle);
    },
    threads: [replaceOften, readWhole, (cache) => cache.pool.compact()],
    verify(cache) {
      assert(same(cache.get('key'), VALUES[0]));
      cache.clear();
      for (const handle of cache.pool.handles()) cache.pool.free(handle);
    },
  },
  'cache: hits with no lock against set': {
    kind: 'SharedCache',
    options: cacheOptions,
    longestBurst: 8,
    setUp: (cache) => void cache.set('key', bytesOf(0, 50).fill(0, 0, 1)),
    threads: [writeVersions, readVersions, readVersions],
    verify: (cache) => assert.equal(cache.get('key')[0], 6),
  },
  'cache: local copies against set': {
    kind: 'SharedCache',
    options: cacheOptions,
    longestBurst: 8,
    setUp: (cache) => (cache.set('key', '0'), newBoard()),
    threads: [
      (cache, board) => [1, 2, 3, 4].map((version) => (board[0] = cache.set('key', `${version}`) && version)),
      (cache, board) => {
        const view = cache.namespace('', { localEntries: 1 });
        for (let i = 0; i < 200; i++) assert(board[0] <= view.get('key'), 'a local copy was stale');
      },
    ],
    verify: (cache) => assert.equal(cache.getString('key'), '4'),
  },
  'cache: a prefix against moves': {
    kind: 'SharedCache',
    options: { ...options, maxEntries: 64 },
    longestBurst: 10,
    setUp(cache) {
      for (let i = 0; i < 16; i++) cache.set(`${i % 4 ? 'gone' : 'kept'}${i}`, bytesOf(i, 1000));
      cache.deletePrefix('gone');
    },
    threads: [
      (cache) => {
        cache.pool.compact();
        for (const i of [1, 2, 3]) cache.set(`new${i}`, bytesOf(i, 4000));
      },
      (cache) => [1, 2, 3, 4, 5].map(() => assert.equal([...cache.keys('kept')].length, 4, 'a key was missed')),
    ],
    verify: (cache) => assert.equal(cache.size, 7),
  },
  'cache: expiry against set and size': {
    kind: 'SharedCache',
    options: { ...cacheOptions, maxEntries: 200 },
    setUp: () => undefined,
    threads: ['a', 'b', 'c'].map(
      (name) => (cache) =>
        [1, 2, 3].map((i) => cache.set(name + i, '', { ttlMs: i === 2 ? 1e15 : Number.MIN_VALUE }).size),
    ),
    verify: (cache) => assert.equal(cache.size, 3),
  },
  'cache: an entry turns stale against set, delete and size': {
    kind: 'SharedCache',
    options: cacheOptions,
    kills: 600,
    setUp: () => undefined,
    threads: [
      (cache) => {
        const view = cache.namespace('', { ttlMs: Number.MIN_VALUE, staleMs: 1e15 });
        for (const key of 'aba')
          assert.notEqual(view.set(key, 1).get(key), 1, 'a stale entry was taken for a fresh one');
      },
      (cache) => [cache.size, cache.set('a', '2'), cache.size],
      (cache) => [1, 2].map(() => assert(!cache.delete('b'), 'a stale entry was deleted as a fresh one')),
    ],
    verify: (cache) => assert.equal(cache.size, [...cache.keys()].length),
  },
  'cache: update against update': {
    kind: 'SharedCache',
    options: cacheOptions,
    setUp: () => undefined,
    threads: [count, count, count],
    verify: (cache) => assert.equal(cache.get('count')[0], 9, 'an update was lost'),
  },
  'cache: eviction against eviction and get': {
    kind: 'SharedCache',
    options: cacheOptions,
    setUp: (cache) => void cache.set('key', VALUES[0]),
    threads: [setMany('a'), setMany('b'), readWhole],
    verify: (cache) => assert.equal(cache.size + cache.stats().evictions, 9),
  },
  'cache: inserts at maxEntries, one of them killed': {
    kind: 'SharedCache',
    options: { ...options, maxEntries: 4 },
    kills: 1500,
    longestBurst: 6,
    setUp: (cache) => void [1, 2, 3].map((i) => cache.set(`old${i}`, 'v')),
    threads: ['a', 'b', 'c'].map((name) => (cache) => [1, 2, 3, 4].map((i) => void cache.set(name + i, 'v').size)),
    verify(cache) {
      assert([...cache.keys()].length <= 4, 'there are more than maxEntries');
      for (const i of [1, 2, 3, 4]) cache.set(`last${i}`, 'v');
      assert.deepEqual([cache.size, [...cache.keys()].length], [4, 4], 'maxEntries is not exact');
    },
  },
  'cache: a writer killed among readers and writers': {
    kind: 'SharedCache',
    options: cacheOptions,
    kills: 2000,
    setUp: (cache) => void cache.set('key', VALUES[1]),
    threads: [replaceOften, readWhole, setMany('a')],
    verify: readWhole,
  },
};
