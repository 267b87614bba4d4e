import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { pathToFileURL } from 'node:url';
import { Keyv } from 'keyv';
import * as vitest from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import { KeyvSharedCache } from 'zsmalloc/keyv';
import { root, tempFolder } from '../support/helpers.js';
import { installed, run } from '../support/trials.js';

const { describe, expect, onTestFinished, test } = vitest;
const load = (path) => import(pathToFileURL(installed(path)).href);
const suite = await load('@keyv/test-suite/dist/index.js');
const { Keyv: Keyv6 } = await load('keyv6/dist/index.mjs');

describe('@keyv/test-suite', () => {
  const cache = SharedCache.create({ capacity: 2 ** 22 });
  for (const tests of [suite.default, suite.keyvIteratorTests]) tests(vitest, Keyv, () => new KeyvSharedCache(cache));
});

test('Keyv 6 keeps lifetimes, namespaces and the results of many keys', async () => {
  const cache = SharedCache.create({ capacity: 2 ** 20 }).set('own', 'x');
  const [one, other] = ['a', undefined].map((namespace) => new Keyv6({ store: new KeyvSharedCache(cache), namespace }));
  expect(
    await one.setMany([
      { key: 'k', value: { n: 1 }, ttl: 60_000 },
      { key: 'a::k', value: 2 },
    ]),
  ).toEqual([true, true]);
  await other.set('k', 3, 40 * 365 * 86_400_000);
  expect(cache.remainingTtlMs('a::k') / 60_000).toBeCloseTo(1, 1);
  expect(cache.remainingTtlMs('::k') / 86_400_000).toBeCloseTo(40 * 365, 1);
  expect([await one.getMany(['k', 'a::k', 'x']), await one.hasMany(['k', 'x'])]).toEqual([
    [{ n: 1 }, 2, undefined],
    [true, false],
  ]);
  expect(await one.deleteMany(['a::k', 'x'])).toEqual([true, false]);
  const seen = [];
  for await (const entry of one.iterator()) seen.push(entry);
  await other.clear();
  expect([seen, [...cache.keys()].toSorted()]).toEqual([[['k', { n: 1 }]], ['a::k', 'own']]);
});

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

test('two processes have a SharedCache each in front of one Redis', async () => {
  const port = await freePort();
  const redis = spawn('redis-server', ['--bind', '127.0.0.1', '--port', port, '--save', '', '--dir', tempFolder()]);
  const closed = once(redis, 'close');
  onTestFinished(() => (redis.kill(), closed));
  await Promise.race([
    closed,
    new Promise((resolve) => redis.stdout.on('data', (text) => /Ready to accept/.test(text) && resolve())),
  ]);
  expect(redis.exitCode).toBeNull();
  expect(await run(root, process.execPath, 'build/examples/two-tiers/main.js', `redis://127.0.0.1:${port}`)).toBe(
    'Process A, worker 1: computed\nProcess A, worker 2: from the SharedCache\n' +
      'Process B, worker 1: from Redis\nProcess B, worker 2: from the SharedCache\n',
  );
});
