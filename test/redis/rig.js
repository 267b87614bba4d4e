/** Sets up near caches for a trial, each behind a proxy of its own, and closes everything afterwards. */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { onTestFinished } from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import { nearCache } from 'zsmalloc/redis';
import { MiB, until } from '../support/helpers.js';
import { installed } from '../support/trials.js';
import { CLIENTS, disconnect } from './clients.js';
import { startProxy, startServer } from './servers.js';

export const PROGRAMS = { Redis: () => 'redis-server', Valkey: () => installed('valkey/bin/valkey-server') };

/** A heartbeat that never comes, so that a slow machine cannot end a link. */
export const NO_HEARTBEAT = 600_000;

export async function connected(kind, port, options) {
  const redis = await CLIENTS[kind](port, options);
  onTestFinished(() => disconnect(redis));
  return redis;
}

export async function serverFor(name, ...flags) {
  const server = await startServer(PROGRAMS[name](), ...flags);
  onTestFinished(() => server.remove());
  return server;
}

/** Starts a server. `other` is a client with no near cache, and `sharer()` makes a near cache on `cache`. */
export async function rig(serverName, kind, cache = SharedCache.create({ capacity: MiB })) {
  const server = await serverFor(serverName);
  async function sharer(options = {}, clientOptions = {}, port = server.port) {
    const proxy = await startProxy(port);
    onTestFinished(() => proxy.close());
    const redis = await connected(kind, proxy.port, clientOptions);
    const near = await nearCache(cache, redis, { prefix: 'p:', heartbeatMs: NO_HEARTBEAT, ...options });
    onTestFinished(() => near.close());
    /** Reads a key, and tells whether that needed no round trip. */
    const isHit = async (key) => {
      const { gets } = proxy;
      await near.get(key);
      return proxy.gets === gets;
    };
    /** Reads a key until it has a copy, which the message about an earlier write may end once more. */
    const warm = (key) => until(() => isHit(key), `${key} has a copy`);
    const sees = (key, value) => until(async () => (await near.get(key)) === value, `${key} is ${value}`);
    return { near, redis, proxy, isHit, warm, sees };
  }
  return { server, cache, sharer, other: await connected('ioredis, RESP2', server.port) };
}

/** Starts `sharer.js` behind a proxy of its own. `call` runs one of its methods, one at a time. */
export async function forkSharer(settings, port) {
  const proxy = await startProxy(port);
  const child = fork(new URL('./sharer.js', import.meta.url), [JSON.stringify({ ...settings, port: proxy.port })], {
    execArgv: [],
  });
  const exited = once(child, 'exit');
  const kill = () => (child.kill('SIGKILL'), exited);
  onTestFinished(() => kill().then(() => proxy.close()));
  const reply = () =>
    Promise.race([
      once(child, 'message').then(([{ result }]) => result),
      exited.then((status) => Promise.reject(new Error(`a sharer exited with ${status}`))),
    ]);
  await reply();
  return { child, proxy, kill, call: (...message) => (child.send(message), reply()) };
}
