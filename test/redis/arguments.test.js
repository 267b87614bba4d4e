import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { Cluster, Redis } from 'ioredis';
import { createClient, createClientPool, createCluster, createSentinel } from 'redis';
import { expect, test } from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import { nearCache } from 'zsmalloc/redis';
import { MiB, root } from '../support/helpers.js';

// No client here ever connects.
const cache = SharedCache.create({ capacity: MiB });
const ended = () => {
  const redis = new Redis({ lazyConnect: true });
  redis.disconnect();
  return redis;
};
const errorOf = (...args) => nearCache(...args).catch(({ code, message }) => `${code}: ${message}`);

test.each([
  ["redis's cluster", () => createCluster({ rootNodes: [] }), /^ERR_ZS_UNSUPPORTED: .*Redis Cluster/],
  ["ioredis's cluster", () => new Cluster([], { lazyConnect: true }), /^ERR_ZS_UNSUPPORTED: .*Redis Cluster/],
  ['a pool', () => createClientPool(), /^ERR_ZS_UNSUPPORTED: .*a pool/],
  ['a sentinel', () => createSentinel({ name: 'x', sentinelRootNodes: [] }), /^ERR_ZS_UNSUPPORTED: .*createSentinel/],
  ['redis before connect()', () => createClient(), /^ERR_ZS_INVALID_ARGUMENT: .*connect\(\) first/],
  ['ioredis after disconnect()', ended, /^ERR_ZS_INVALID_ARGUMENT: .*connect\(\) first/],
  ['a promise', () => Promise.resolve(), /^ERR_ZS_INVALID_ARGUMENT: redis must be .* but is a promise/],
  ['nothing', () => undefined, /^ERR_ZS_INVALID_ARGUMENT: redis must be/],
])('%s is refused as a client', async (_, make, error) => {
  expect(await errorOf(cache, make())).toMatch(error);
});

test.each([
  [null, 'options must be'],
  [{ ttlMs: 1 }, 'Unknown option "ttlMs"'],
  [{ prefix: 1 }, 'prefix must be'],
  [{ prefix: '\ud800' }, 'prefix must be'],
  [{ encoding: 'utf8' }, 'encoding must be'],
  [{ localEntries: -1 }, 'localEntries must be'],
  [{ heartbeatMs: 0 }, 'heartbeatMs must be'],
  [{ heartbeatMs: Infinity }, 'heartbeatMs must be'],
])('the options %o are refused', async (options, message) => {
  expect(await errorOf(cache, createClient(), options)).toContain(`ERR_ZS_INVALID_ARGUMENT: ${message}`);
});

test('a namespace is refused as the cache', async () => {
  expect(await errorOf(cache.namespace('x'), createClient())).toContain('cache must be a SharedCache');
});

test("the types take both packages' clients, and refuse what would throw", () => {
  const flags = '--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --target es2022 --types node';
  const { status, stdout, stderr } = spawnSync(
    process.execPath,
    [join(root, 'node_modules/typescript/bin/tsc'), ...flags.split(' '), 'test/redis/types.ts'],
    { cwd: root, encoding: 'utf8' },
  );
  expect([stdout + stderr, status]).toEqual(['', 0]);
});
