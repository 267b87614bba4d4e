import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { deserialize, serialize } from 'node:v8';
import { Redis } from 'ioredis';
import { RESP_TYPES } from 'redis';
import { describe, expect, onTestFinished, test } from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import { nearCache } from 'zsmalloc/redis';
import { CLIENTS } from '../redis/clients.js';
import { connected, NO_HEARTBEAT, PROGRAMS, rig, serverFor } from '../redis/rig.js';
import { HOST, isSubscriber } from '../redis/servers.js';
import { memoryFolder, MiB, root, until } from '../support/helpers.js';
import { run } from '../support/trials.js';

const KINDS = Object.keys(CLIENTS);
const withCode = (code, message = /./) => expect.objectContaining({ code, message: expect.stringMatching(message) });
const times = (count, fn) => Promise.all(Array.from({ length: count }, fn));

describe.each(Object.keys(PROGRAMS).flatMap((server) => KINDS.map((kind) => [server, kind])))(
  '%s with %s',
  (server, kind) => {
    test('Redis holds the plain value, and a write is seen at once by all who share the cache', async () => {
      const { sharer, other } = await rig(server, kind);
      const [a, b] = [await sharer(), await sharer()];
      // Neither hears from Redis, so only the writer can end a copy.
      for (const { proxy } of [a, b]) proxy.hold(isSubscriber);
      expect([await b.near.get('k'), await a.isHit('k')]).toEqual([undefined, true]);
      await a.near.set('k', { n: 1 }, { ttlMs: 60_000.5 });
      expect([await b.near.get('k'), await a.isHit('k'), await other.get('p:k')]).toEqual([{ n: 1 }, true, '{"n":1}']);
      expect(await other.pttl('p:k')).toBeGreaterThan(0);
      await b.near.set('k', null);
      expect([await a.near.get('k'), await other.pttl('p:k')]).toEqual([null, -1]);
      expect([await a.near.delete('k'), await b.near.get('k'), await a.near.delete('k')]).toEqual([
        true,
        undefined,
        false,
      ]);
    });

    test("another client's write, delete, rename, eviction or flush ends the copy", async () => {
      const { sharer, other, cache } = await rig(server, kind);
      cache.set('p:k', "the user's own entry");
      const { warm, sees } = await sharer();
      const changes = [
        [() => other.set('p:é,k', 1), 1],
        [() => other.mset('p:x', 0, 'p:é,k', 2, 'p:y', 0), 2],
        [() => other.del('p:é,k'), undefined],
        [() => other.rename('p:x', 'p:é,k'), 0],
        [() => other.flushdb(), undefined],
        [() => other.incr('p:é,k'), 1],
        [() => other.flushall('ASYNC'), undefined],
        [() => other.eval("redis.call('set', KEYS[1], 3)", 1, 'p:é,k'), 3],
        [() => other.config('SET', 'maxmemory-policy', 'allkeys-lru', 'maxmemory', 1), undefined],
      ];
      for (const [change, value] of changes) {
        await warm('é,k');
        await change();
        await sees('é,k', value);
      }
      expect(cache.getString('p:k')).toBe("the user's own entry");
    });

    test("the client's key prefix and database are used, and keep copies apart", async () => {
      const { sharer, other } = await rig(server, kind);
      // Only `redis` takes a prefix of bytes.
      const odd = kind.startsWith('redis') ? Buffer.from([0xff, 0xc3]) : '\ufeff';
      const settings = [{}, { keyPrefix: 'é:' }, { keyPrefix: odd }, { database: 3 }];
      const sharers = [];
      for (const clientOptions of settings) sharers.push(await sharer({}, clientOptions));
      for (const [i, { near, warm }] of sharers.entries()) await near.set('k', i).then(() => warm('k'));
      expect(await Promise.all(sharers.map(({ near }) => near.get('k')))).toEqual([0, 1, 2, 3]);
      for (const [i, { keyPrefix = '', database = 0 }] of settings.entries()) {
        await other.select(database);
        await sharers[i].warm('k');
        expect(await other.incrby(Buffer.concat([Buffer.from(keyPrefix), Buffer.from('p:k')]), 10)).toBe(i + 10);
        await sharers[i].sees('k', i + 10);
      }
    });

    test('keys that are not UTF-8, or too long for the cache, do no harm', async () => {
      const { sharer, other } = await rig(server, kind);
      const { near, warm, sees, proxy } = await sharer();
      const long = 'k'.repeat(5000);
      await other.set('p:\ufffd', 1);
      await warm('k');
      await other.mset(Buffer.from('p:\xff', 'latin1'), 2, `p:${long}`, 3, 'p:k', 4);
      await sees('k', 4);
      expect([await near.get('\ufffd'), await near.get(long), await near.delete(long)]).toEqual([1, 3, true]);
      expect(proxy.connections).toBe(2);
    });

    test('a user who lacks a right gets a clear error, and no connection is left', async () => {
      const { sharer, other } = await rig(server, kind);
      const rules = {
        'CLIENT ID': '-client|id',
        'CLIENT TRACKING': '-client|tracking',
        SUBSCRIBE: 'resetchannels',
        PING: '-ping',
      };
      for (const [command, rule] of Object.entries(rules)) {
        await other.acl('SETUSER', 'app', 'on', '>secret', '~*', 'allchannels', '+@all', rule);
        await expect(sharer({}, { username: 'app', password: 'secret' })).rejects.toEqual(
          withCode('ERR_ZS_UNSUPPORTED', new RegExp(`refused ${command}: NOPERM.*\\+client\\|tracking`)),
        );
      }
      await until(
        async () => (await other.client('LIST')).match(/user=app/g).length === 4,
        'only the clients are left',
      );
    });

    test('the rights that the manual lists are enough', async () => {
      const { sharer, other } = await rig(server, kind);
      const rights = /`(\+get .*?)`/.exec(readFileSync(join(root, 'docs/redis.md'), 'utf8'))[1].split(' ');
      await other.acl('SETUSER', 'app', 'on', '>secret', '~p:*', '+select', ...rights);
      const { near, warm, sees } = await sharer(
        {},
        { username: 'app', password: 'secret', database: 2, enableReadyCheck: false },
      );
      await near.set('k', 1, { ttlMs: 60_000 });
      await warm('k');
      await other.select(2);
      await other.incr('p:k');
      await sees('k', 2);
      expect(await near.delete('k')).toBe(true);
    });
  },
);

describe.each(KINDS.slice(0, 2))('%s', (kind) => {
  test('a server without the command CLIENT gets a clear error', async () => {
    const { port } = await serverFor('Redis', '--rename-command', 'CLIENT', '');
    await expect(nearCache(SharedCache.create({ capacity: MiB }), await connected(kind, port))).rejects.toEqual(
      withCode('ERR_ZS_UNSUPPORTED', /refused CLIENT ID: ERR unknown command.*needs CLIENT TRACKING/),
    );
  });

  test('many misses make one round trip, also of a key that is absent or whose copy has expired', async () => {
    const { sharer, other } = await rig('Redis', kind);
    await other.set('p:k', 1);
    const sharers = [await sharer(), await sharer()];
    const readAll = async (key) => {
      for (const { proxy } of sharers) proxy.gets = 0;
      const values = await times(100, (_, i) => sharers[i % 2].near.get(key));
      return [...new Set(values), sharers[0].proxy.gets + sharers[1].proxy.gets];
    };
    for (const { proxy } of sharers) proxy.hold(isSubscriber);
    await other.set('p:brief', 1, 'PX', 100);
    await readAll('brief');
    await sleep(110);
    expect([await readAll('k'), await readAll('none'), await readAll('brief'), await readAll('none')]).toEqual([
      [1, 1],
      [undefined, 1],
      [undefined, 1],
      [undefined, 0],
    ]);
  });

  test('each encoding stores its plain bytes, and gives values that the caller may keep', async () => {
    const { sharer, other } = await rig('Redis', kind);
    const cases = [
      ['string', '\ufeffé', Buffer.from('\ufeffé')],
      ['string', '', Buffer.alloc(0)],
      ['string', 'long'.repeat(20_000), Buffer.from('long'.repeat(20_000))],
      ['bytes', Uint8Array.of(0xff, 0, 13, 10), Buffer.of(0xff, 0, 13, 10)],
      ['bytes', new Uint8Array(0), Buffer.alloc(0)],
      [{ encode: serialize, decode: deserialize }, new Map([[1n, new Date(5)]])],
    ];
    for (const [encoding, value, stored = serialize(value)] of cases) {
      const { near, warm } = await sharer({ encoding });
      await near.set('k', value);
      const missed = await near.get('k');
      await warm('k');
      const hit = await near.get('k');
      await warm('none');
      expect([missed, hit, stored.equals(await other.getBuffer('p:k'))]).toStrictEqual([value, value, true]);
      if (encoding === 'bytes') expect((await near.get('k')).buffer.byteLength).toBe(value.length);
    }
    const { near, warm } = await sharer({ encoding: 'bytes' });
    const bytes = Uint8Array.of(1);
    const written = near.set('k', bytes);
    bytes[0] = 2;
    await written;
    await near.set('other', Uint8Array.of(3));
    for (const key of ['other', 'k', 'other']) await warm(key);
    expect([await near.get('k'), await near.get('other')]).toEqual([Uint8Array.of(1), Uint8Array.of(3)]);
  });

  test('bad input, and a value that is not ours, get an error that says why', async () => {
    const { sharer, other } = await rig('Redis', kind);
    const { near } = await sharer();
    await near.set('k', 1);
    await other.set('p:text', 'not JSON');
    await other.lpush('p:list', 1);
    for (const [call, message] of [
      [() => near.get(1), /key must be a string/],
      [() => near.get('\ud800'), /lone surrogate/],
      [() => near.delete(undefined), /key must be/],
      [() => near.set('k', undefined), /"p:k" cannot be encoded/],
      ...[0, -1, NaN, '5', null, 1e21].map((ttlMs) => [() => near.set('k', 2, { ttlMs }), /ttlMs must be/]),
      [() => near.set('k', 2, { ttl: 5 }), /Unknown option "ttl"/],
      [() => near.get('text'), /"p:text" cannot be decoded/],
      [() => near.get('text'), /"p:text" cannot be decoded/],
    ])
      await expect(call()).rejects.toEqual(withCode('ERR_ZS_INVALID_ARGUMENT', message));
    await expect(near.get('list')).rejects.toThrow(/WRONGTYPE/);
    expect(await near.get('k')).toBe(1);
  });

  test('a database that was selected after connecting is told from the first', async () => {
    const { sharer, other, cache, server } = await rig('Redis', kind);
    await other.set('p:k', 0);
    const first = await sharer();
    const redis = await connected(kind, server.port);
    await redis.select(5);
    const near = await nearCache(cache, redis, { prefix: 'p:' });
    await first.warm('k');
    expect(await near.get('k')).toBeUndefined();
    await near.close();
  });

  test('close ends its own connection and no other, and later calls are refused', async () => {
    const { sharer, cache } = await rig('Redis', kind);
    const [a, b] = [await sharer(), await sharer()];
    const unfinished = [a.near.set('k', 1), a.near.get('k')];
    await a.near[Symbol.asyncDispose]();
    await a.near.close();
    expect(await Promise.all(unfinished)).toEqual([undefined, 1]);
    await until(() => a.proxy.links.size === 1, 'the subscriber has gone');
    for (const method of ['get', 'set', 'delete'])
      await expect(a.near[method]('k', 2)).rejects.toEqual(withCode('ERR_ZS_CLOSED'));
    expect(await b.near.get('k')).toBe(1);

    cache.detach();
    for (const method of ['get', 'set', 'delete'])
      await expect(b.near[method]('k', 2)).rejects.toEqual(withCode('ERR_ZS_CLOSED'));
    expect(await a.redis.incr('p:k')).toBe(2);
    await until(() => b.proxy.links.size === 1, 'the other has given up too');
    // It would have tried again within 10 ms.
    await sleep(100);
    expect(b.proxy.connections).toBe(2);
  });

  test('a near cache that is never closed keeps no process alive', async () => {
    const { port } = await serverFor('Redis');
    const program = `
      import { SharedCache } from 'zsmalloc/cache';
      import { nearCache } from 'zsmalloc/redis';
      import { CLIENTS, disconnect } from './test/redis/clients.js';
      const redis = await CLIENTS['${kind}'](${port});
      const near = await nearCache(SharedCache.create({ capacity: 2 ** 20 }), redis, { heartbeatMs: ${NO_HEARTBEAT} });
      console.log(await near.get('k'));
      disconnect(redis);`;
    expect(await run(root, process.execPath, '--input-type=module', '-e', program)).toBe('undefined\n');
  });
});

test.each([
  ['redis, RESP3', { clientSideCache: {} }],
  ['redis, RESP3', { emitInvalidate: true }],
  [
    'redis, RESP3',
    { commandOptions: { asap: true, typeMapping: { [RESP_TYPES.NUMBER]: String, [RESP_TYPES.BLOB_STRING]: Buffer } } },
  ],
  ['ioredis, RESP3', { replyMapping: 'resp3', stringNumbers: true }],
  ['ioredis, RESP3', { enableAutoPipelining: true, keyPrefix: 'p:' }],
  ['ioredis, RESP2', { enableOfflineQueue: false }],
])('%s works with its option %o', async (kind, clientOptions) => {
  const { sharer, other } = await rig('Redis', kind);
  const { near, warm, sees } = await sharer({ prefix: clientOptions.keyPrefix ? '' : 'p:' }, clientOptions);
  await Promise.all([near.set('k', 0), near.set('k', 1)]);
  await warm('k');
  expect(await other.incr('p:k')).toBe(2);
  await sees('k', 2);
  expect([await near.delete('k'), await near.delete('k')]).toEqual([true, false]);
});

test.each([{}, { lazyConnect: true }])('ioredis with %o need not have connected yet', async (options) => {
  const { port } = await serverFor('Redis');
  const redis = new Redis({ host: HOST, port, ...options });
  onTestFinished(() => redis.disconnect());
  const cache = SharedCache.create({ capacity: MiB });
  const near = await nearCache(cache, redis, { heartbeatMs: NO_HEARTBEAT });
  expect([await near.get('k'), await near.get('k'), cache.stats().hits]).toEqual([undefined, undefined, 1]);
  await near.close();
});

const [KIND] = KINDS;

test('a key has one copy, however its sharers divide it into prefixes', async () => {
  const { sharer } = await rig('Redis', KIND);
  const [a, b] = [await sharer({ prefix: 'p:' }), await sharer({ prefix: '', encoding: 'string' }, { keyPrefix: 'p' })];
  for (const { proxy } of [a, b]) proxy.hold(isSubscriber);
  await a.warm('k');
  await b.near.set(':k', '[1]');
  expect([await a.near.get('k'), await b.isHit(':k'), await b.near.get(':k')]).toEqual([[1], true, '[1]']);
});

test("two servers with the same key never give each other's value", async () => {
  const { sharer } = await rig('Redis', KIND);
  const sharers = [await sharer(), await sharer({}, {}, (await serverFor('Valkey')).port)];
  for (const [i, { near }] of sharers.entries()) await near.set('k', i);
  for (const [i, { near, warm }] of [...sharers.entries(), ...sharers.entries()]) {
    expect(await near.get('k')).toBe(i);
    await warm('k');
  }
  await sharers[0].near.set('k', 0);
  expect(await times(4, (_, i) => sharers[i % 2].near.get('k'))).toEqual([0, 1, 0, 1]);
});

test('localEntries gives one frozen object until the key changes, and otherwise each caller has its own', async () => {
  const { sharer, other } = await rig('Redis', KIND);
  await other.set('p:k', '{"list":[1]}');
  const [local, plain] = [await sharer({ localEntries: 10 }), await sharer()];
  const own = await times(2, () => plain.near.get('k'));
  own[0].list.push(2);
  expect(own[1]).toEqual({ list: [1] });
  const first = await local.near.get('k');
  expect([first === (await local.near.get('k')), Object.isFrozen(first.list)]).toEqual([true, true]);
  await plain.near.set('k', 2);
  expect(await local.near.get('k')).toBe(2);
});

test('a value that the cache has no room for is read from Redis each time', async () => {
  const cache = SharedCache.create({ capacity: MiB, whenFull: 'throw', maxEntries: 4, compression: 'none' });
  const { sharer } = await rig('Redis', KIND, cache);
  const { near, isHit } = await sharer({ encoding: 'string' });
  const large = 'not uniform'.repeat(MiB / 4);
  await near.set('large', large);
  expect(await times(3, async () => (await near.get('large')) === large)).toEqual([true, true, true]);
  for (let i = 0; i < 4; i++) cache.set(`own ${i}`, '');
  await near.set('small', 'x');
  expect([await near.get('small'), await isHit('small'), cache.size]).toEqual(['x', false, 4]);
});

test('a snapshot brings no copy back', async () => {
  const { sharer, cache } = await rig('Redis', KIND);
  const { near, warm } = await sharer();
  await near.set('k', 'old');
  await warm('k');
  const snapshot = [...cache.set('own', '').dump()];
  await near.set('k', 'new');
  expect([await cache.load(snapshot), await near.get('k')]).toEqual([1, 'new']);
});

test('a loop of hits lets this thread hear of a write', async () => {
  const { sharer, other } = await rig('Redis', KIND);
  const { near, warm } = await sharer();
  await warm('k');
  setTimeout(() => other.set('p:k', 1));
  const deadline = Date.now() + 30_000;
  while ((await near.get('k')) === undefined && Date.now() < deadline);
  expect(await near.get('k')).toBe(1);
});

test('the two-tiers example', async () => {
  const { port } = await serverFor('Redis');
  expect(await run(root, process.execPath, 'build/examples/two-tiers/main.js', `redis://${HOST}:${port}`)).toBe(
    'A1 reads Ada from Redis.\nA2 reads Ada from the SharedCache.\n' +
      'B1 reads Ada from Redis.\nB2 reads Ada from the SharedCache.\n' +
      'B1 writes Grace, and B2 reads Grace at once.\nA1 reads Grace as soon as Redis has told its machine.\n',
  );
  expect(readdirSync('/dev/shm').filter((name) => name.includes('two-tiers'))).toEqual([]);
});

// The trial of the other pages has no server, and takes only the blocks that are marked `js`.
test("the manual's program runs", async () => {
  const { port } = await serverFor('Redis');
  const program = /^```javascript\n(.*?)^```$/ms
    .exec(readFileSync(join(root, 'docs/redis.md'), 'utf8'))[1]
    .replace('process.env.REDIS_URL', `'redis://${HOST}:${port}'`)
    .replace('maxMemory:', `directory: '${memoryFolder()}', maxMemory:`);
  expect(program).toContain(`:${port}`);
  const output = [...program.matchAll(/\/\/ prints (.*)/g)].map(([, line]) => `${line}\n`).join('');
  expect(await run(root, process.execPath, '--input-type=module', '-e', program)).toBe(output);
});
