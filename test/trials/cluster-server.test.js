/** The example `cluster-server`, under real pm2 and under node:cluster. */
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { get } from 'node:http';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { expect, onTestFinished, test, vi } from 'vitest';
import { SharedCache } from '../../dist/lib/cache.js';
import { memoryFolder, MiB, root, tempFolder, urlOf } from '../support/helpers.js';
import { installed } from '../support/trials.js';

const EXAMPLE = 'build/examples/cluster-server';
const PROCESSES = 3;
const LIMIT = 100;
const PATIENTLY = { timeout: 60_000, interval: 50 };

function underPm2(env) {
  // The last three switch off pm2's check for a newer version, and its link to a monitoring service.
  const settings = {
    PM2_HOME: tempFolder(),
    PM2_DISCRETE_MODE: 'true',
    PM2_DISABLE_VERSION_CHECK: 'true',
    PM2_NO_INTERACTION: 'true',
  };
  const pm2 = (...args) =>
    promisify(execFile)(process.execPath, [installed('pm2/bin/pm2'), ...args], { env: { ...env, ...settings } });
  return {
    start: () => pm2('start', join(root, EXAMPLE, 'server.js'), '-i', String(PROCESSES)),
    reload: () => pm2('reload', 'all'),
    stop: () => pm2('kill'),
  };
}

function underCluster(env) {
  let primary;
  let closed;
  return {
    start() {
      const options = { env: { ...env, WEB_CONCURRENCY: PROCESSES }, stdio: ['ignore', 'pipe', 'inherit'] };
      primary = spawn(process.execPath, [join(root, EXAMPLE, 'primary.js')], options);
      // The servers inherit the pipe, so it closes only when all of them have ended.
      primary.stdout.resume();
      closed = once(primary, 'close');
    },
    reload: (pids) => pids.forEach((pid) => process.kill(pid, 'SIGTERM')),
    stop: () => (primary?.kill(), closed),
  };
}

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** Each request has a connection of its own, so that the requests are spread over the processes. */
async function request(port, path, timeoutMs) {
  const options = { host: '127.0.0.1', port, path, agent: false, signal: AbortSignal.timeout(timeoutMs) };
  const response = await new Promise((resolve, reject) => get(options, resolve).on('error', reject));
  return { status: response.statusCode, headers: response.headers, body: await text(response) };
}

const times = (count, fn) => Array.from({ length: count }, (_, i) => fn(i));

/** Waits until a full set of processes answers, with none of `gone` among them, and returns their ids. */
function serversOn(port, gone) {
  return vi.waitFor(async () => {
    const replies = await Promise.all(times(2 * PROCESSES, () => request(port, '/health', 2000)));
    const pids = [...new Set(replies.map(({ body }) => JSON.parse(body).pid))];
    expect(pids.filter((pid) => gone.includes(pid))).toEqual([]);
    expect(pids).toHaveLength(PROCESSES);
    return pids;
  }, PATIENTLY);
}

test.each([
  ['pm2', underPm2],
  ['node:cluster', underCluster],
])('under %s the cache stays warm and the limit exact, through a kill, a reload and a restart', async (_, under) => {
  const port = await freePort();
  const manager = under({ PATH: process.env.PATH, PORT: port, SHM_DIRECTORY: memoryFolder() });
  const replies = [];
  const burst = async (count, gone = []) => {
    const pids = await serversOn(port, gone);
    const latest = await Promise.all(times(count, () => request(port, '/reports/1', 60_000)));
    replies.push(...latest);
    return pids;
  };
  try {
    await manager.start();
    const first = await burst(25);
    expect(new Set(replies.map(({ headers }) => headers['x-process'])).size).toBeGreaterThan(1);

    process.kill(first[0], 'SIGKILL');
    const afterKill = await burst(25, [first[0]]);
    await manager.reload(afterKill);
    const afterReload = await burst(25, afterKill);
    await manager.stop();
    await manager.start();
    await burst(75, afterReload);
  } finally {
    await manager.stop();
  }

  const served = replies.filter(({ status }) => status === 200);
  // Each rendering has a random id, so one body means that the report was rendered once.
  expect([...new Set(served.map(({ body }) => body))]).toEqual([expect.stringContaining('"rendering"')]);
  const remaining = served.map(({ headers }) => Number(headers['x-ratelimit-remaining']));
  expect(remaining.toSorted((a, b) => a - b)).toEqual(times(LIMIT, (i) => i));
  expect(replies.filter(({ status }) => status === 429)).toHaveLength(replies.length - LIMIT);
});

test("the example's store takes a hit back, resets a key, and starts a new window", async () => {
  const { SharedStore } = await import(urlOf(`${EXAMPLE}/rate-limit-store.js`));
  vi.useFakeTimers({ toFake: ['Date'], now: 1_000_000 });
  onTestFinished(() => vi.useRealTimers());
  const store = new SharedStore(SharedCache.create({ maxMemory: MiB }), 'client:');
  store.init({ windowMs: 1000 });
  const hit = (totalHits, resetAt) => expect(store.increment('a')).toEqual({ totalHits, resetTime: new Date(resetAt) });

  store.decrement('a');
  hit(1, 1_001_000);
  vi.setSystemTime(1_000_999);
  hit(2, 1_001_000);
  store.decrement('a');
  hit(2, 1_001_000);
  vi.setSystemTime(1_001_000);
  hit(1, 1_002_000);
  store.resetKey('a');
  hit(1, 1_002_000);
});
