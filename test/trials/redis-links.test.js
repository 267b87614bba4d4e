import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import { nearCache } from 'zsmalloc/redis';
import { CLIENTS, disconnect } from '../redis/clients.js';
import { forkSharer, NO_HEARTBEAT, rig, serverFor } from '../redis/rig.js';
import { isClient, isSubscriber, startProxy } from '../redis/servers.js';
import { memoryFolder, MiB, root, sharedWords, until } from '../support/helpers.js';

const KINDS = Object.keys(CLIENTS).slice(0, 2);
const heartbeatMs = 150;
const block = (ms) => Atomics.wait(sharedWords(1), 0, 0, ms);
const isReady = (redis) => redis.isReady ?? redis.status === 'ready';
const untilHeld = (proxy, text, which) => until(() => proxy.held(which).includes(text), `Redis has sent ${text}`);

describe.each([
  ['Redis', KINDS[0]],
  ['Valkey', KINDS[1]],
])('%s with %s', (server, kind) => {
  test('a write that was missed while the link was down is seen, then and afterwards', async () => {
    const { sharer, other } = await rig(server, kind);
    const { near, proxy, warm, sees, isHit } = await sharer();
    await other.mset('p:k', 1, 'p:later', 1);
    for (const key of ['k', 'later', 'k']) await warm(key);
    const [client] = proxy.links;
    proxy.hold((link) => link !== client);
    await other.mset('p:k', 2, 'p:later', 2);
    proxy.cut(isSubscriber);
    await sees('k', 2);
    expect([await isHit('k'), await isHit('k')]).toEqual([false, false]);
    proxy.release();
    await warm('k');
    expect(await near.get('later')).toBe(2);
  });

  test("one near cache's failed read is no failure of another's in the same thread", async () => {
    const { sharer, other } = await rig(server, kind);
    const [failing, sound] = [await sharer(), await sharer()];
    await other.set('p:k', 1);
    failing.proxy.hold(isClient);
    const reads = Promise.allSettled([failing.near.get('k'), sound.near.get('k')]);
    await sleep(20);
    disconnect(failing.redis);
    failing.proxy.cut(isClient);
    expect(await reads).toMatchObject([{ status: 'rejected' }, { value: 1 }]);
  });

  test('a near cache closes its connection, and writes nothing, once its cache is destroyed', async () => {
    const { sharer, cache } = await rig(server, kind);
    const { near, proxy } = await sharer({ heartbeatMs });
    cache.destroy();
    await expect(near.set('k'.repeat(5000), 1)).rejects.toMatchObject({ code: 'ERR_ZS_CLOSED' });
    await until(() => proxy.links.size === 1, 'only the client is connected');
  });

  test('a link that is being made again keeps no process alive', async () => {
    const proxy = await startProxy((await serverFor(server)).port);
    onTestFinished(() => proxy.close());
    const program = `
      import { once } from 'node:events';
      import { SharedCache } from 'zsmalloc/cache';
      import { nearCache } from 'zsmalloc/redis';
      import { CLIENTS, disconnect } from './test/redis/clients.js';
      const redis = await CLIENTS['${kind}'](${proxy.port});
      await nearCache(SharedCache.create({ capacity: 2 ** 20 }), redis, { heartbeatMs: ${NO_HEARTBEAT} });
      console.log('open');
      await once(process.stdin.resume(), 'end');
      disconnect(redis);`;
    const child = spawn(process.execPath, ['--input-type=module', '-e', program], { cwd: root });
    onTestFinished(() => child.kill());
    await once(child.stdout, 'data');
    const [client] = proxy.links;
    proxy.hold((link) => link !== client);
    proxy.cut(isSubscriber);
    await until(() => proxy.connections > 2, 'it is connecting again');
    child.stdin.end();
    expect(await once(child, 'exit')).toEqual([0, null]);
  });

  test('a silent link reads no copy while a good one does, and trusts nothing from before', async () => {
    const { sharer, other } = await rig(server, kind);
    const [silent, good] = [await sharer({ heartbeatMs, localEntries: 8 }), await sharer()];
    await other.mset('p:k', 1, 'p:later', 1);
    for (const key of ['k', 'later', 'k']) await silent.warm(key);
    const [client] = silent.proxy.links;
    silent.proxy.hold((link) => link !== client);
    // Redis tells nobody of this change.
    await other.swapdb(0, 1);
    await sleep(2 * heartbeatMs + 2);
    expect([await silent.near.get('k'), await good.isHit('k')]).toEqual([undefined, true]);
    // Attempts to connect go unanswered too, and are given up.
    await until(() => silent.proxy.connections > 3, 'it has tried twice');
    silent.proxy.release();
    await silent.warm('k');
    expect(await silent.near.get('later')).toBeUndefined();
    await until(() => silent.proxy.links.size === 2, 'the other connections are closed');
  });

  test('an answer that waited for a blocked thread renews no trust', async () => {
    const { sharer, other } = await rig(server, kind);
    const { near, proxy, warm } = await sharer({ heartbeatMs: 400 });
    await warm('k');
    proxy.holdReplies(isSubscriber);
    await untilHeld(proxy, 'pong');
    const link = [...proxy.links].find(isSubscriber);
    const pong = link.replies.shift();
    await other.set('p:k', 1);
    link.client.write(pong);
    block(800);
    await sleep(10);
    expect(await near.get('k')).toBe(1);
  });

  test('a sharer that was blocked reads no stale copy, and costs nobody theirs', async () => {
    const { sharer, other } = await rig(server, kind);
    const { near, warm, isHit } = await sharer({ heartbeatMs: 400 });
    for (const key of ['k', 'untouched']) await warm(key);
    const written = other.set('p:k', 1);
    block(800);
    expect([await near.get('k'), await written]).toEqual([1, 'OK']);
    await warm('k');
    expect(await isHit('untouched')).toBe(true);
  });

  test('a read that spans a reconnection leaves no copy', async () => {
    const { sharer, other } = await rig(server, kind);
    await other.set('p:k', '"old"');
    const [slow, reconnecting] = [await sharer(), await sharer()];
    slow.proxy.holdReplies();
    reconnecting.proxy.holdReplies(isSubscriber);
    const read = slow.near.get('k');
    await untilHeld(slow.proxy, 'old');
    await other.set('p:k', '"new"');
    reconnecting.proxy.cut(isSubscriber);
    reconnecting.proxy.release();
    await until(() => reconnecting.proxy.connections === 3, 'it connects again');
    await reconnecting.warm('other');
    slow.proxy.hold(isSubscriber);
    expect([await read, await reconnecting.near.get('k')]).toEqual(['old', 'new']);
  });

  test('a read that a write overtakes leaves no copy, and no later caller joins it', async () => {
    const { sharer, other } = await rig(server, kind);
    await other.set('p:k', '"old"');
    const [slow, writer] = [await sharer(), await sharer()];
    slow.proxy.holdReplies();
    writer.proxy.hold(isSubscriber);
    const during = slow.near.get('k');
    await untilHeld(slow.proxy, 'old');
    await writer.near.set('k', 'new');
    const after = await writer.near.get('k');
    slow.proxy.hold(isSubscriber);
    expect([await during, after, await writer.near.get('k')]).toEqual(['old', 'new', 'new']);
  });

  test('a copy that is read between the start of a write and its end is removed', async () => {
    const { sharer } = await rig(server, kind);
    const [writer, reader] = [await sharer(), await sharer()];
    reader.proxy.hold(isSubscriber);
    writer.proxy.hold();
    const written = writer.near.set('k', 1);
    await reader.warm('k');
    writer.proxy.hold(isSubscriber);
    await written;
    expect(await reader.near.get('k')).toBe(1);
  });

  test('a lifetime counts from before the read, for a later hit and for a caller that joins late', async () => {
    const { sharer, other } = await rig(server, kind);
    const { near, proxy } = await sharer();
    proxy.holdReplies();
    await other.set('p:k', '"brief"', 'PX', 300);
    const early = near.get('k');
    await sleep(305);
    const late = near.get('k');
    await sleep(10);
    proxy.hold(isSubscriber);
    expect(['brief', undefined]).toContain(await early);
    expect([await late, await near.get('k')]).toEqual([undefined, undefined]);
  });

  test('nobody waits long for the read of a sharer whose link is silent', async () => {
    const { sharer, other } = await rig(server, kind);
    await other.set('p:k', '"value"');
    const [silent, good] = [await sharer(), await sharer({ heartbeatMs })];
    silent.proxy.holdReplies();
    const stuck = silent.near.get('k');
    await untilHeld(silent.proxy, 'value');
    expect(await Promise.all([good.near.get('k'), good.near.get('k')])).toEqual(['value', 'value']);
    await good.warm('k');
    silent.proxy.release();
    expect(await stuck).toBe('value');
  });

  test('after a restart of the server nothing from before is read, and tracking goes on', async () => {
    const { sharer, other, server: running } = await rig(server, kind);
    const { near, redis, warm, sees } = await sharer({ heartbeatMs });
    await near.set('k', 1);
    await warm('k');
    await running.kill();
    await until(() => !isReady(redis), 'the client has noticed');
    const read = near.get('k').catch(() => undefined);
    await running.start();
    expect(await read).toBeUndefined();
    await until(() => isReady(redis), 'the client is back');
    await warm('k');
    await other.set('p:k', 2);
    await sees('k', 2);
  });

  test('when only the client moves to another server, tracking follows it', async () => {
    const { sharer } = await rig(server, kind);
    const next = await serverFor(server);
    const { near, redis, proxy, warm, sees } = await sharer({ heartbeatMs });
    await near.set('k', 1);
    await warm('k');
    proxy.target = next.port;
    proxy.cut(isClient);
    await until(() => proxy.connections > 2 && isReady(redis), 'the client is back');
    expect(await near.get('k')).toBeUndefined();
    await warm('k');
    await redis.set('p:k', '2');
    await sees('k', 2);
  });

  test('two connections that reach different servers are refused', async () => {
    const { sharer, cache } = await rig(server, kind);
    const { redis, proxy } = await sharer();
    proxy.target = (await serverFor(server)).port;
    await expect(nearCache(cache, redis)).rejects.toThrow(/must stay on one server/);
  });
});

test('a clock that is set back, or that jumps as after a suspension, makes no stale copy trusted', async () => {
  onTestFinished(() => vi.restoreAllMocks());
  const { sharer, other } = await rig('Redis', KINDS[0]);
  const [quick, suspended] = [await sharer({ heartbeatMs }), await sharer()];
  await quick.warm('k');
  for (const { proxy } of [quick, suspended]) proxy.hold(isSubscriber);
  await other.set('p:k', 1);
  const date = Date.now();
  vi.spyOn(Date, 'now').mockReturnValue(date - 3_600_000);
  block(2 * heartbeatMs);
  expect(await quick.near.get('k')).toBe(1);
  vi.spyOn(Date, 'now').mockReturnValue(date + 3 * NO_HEARTBEAT);
  expect(await suspended.near.get('k')).toBe(1);
});

describe('with another process', () => {
  async function twoProcesses() {
    const directory = memoryFolder();
    const cache = SharedCache.open('near', { directory, capacity: MiB });
    onTestFinished(() => cache.destroy());
    const parts = await rig('Redis', KINDS[0], cache);
    const settings = { name: 'near', directory, kind: KINDS[1], options: { heartbeatMs: NO_HEARTBEAT } };
    await parts.other.set('p:k', '"old"');
    return { ...parts, remote: await forkSharer(settings, parts.server.port) };
  }

  test('misses in both make one round trip, also of a key that is absent', async () => {
    const { sharer, remote } = await twoProcesses();
    const { near, proxy } = await sharer();
    for (const [key, reply, value] of [
      ['k', 'old', 'old'],
      ['none', '-2', undefined],
    ]) {
      remote.proxy.holdReplies();
      const first = remote.call('get', key);
      await untilHeld(remote.proxy, reply);
      const second = near.get(key);
      await sleep(20);
      remote.proxy.release();
      expect([await first, await second, proxy.gets]).toEqual([value, value, 0]);
    }
  });

  test('a writer that is killed before it has ended the copy leaves no stale one', async () => {
    const { sharer, remote } = await twoProcesses();
    const { warm, sees } = await sharer();
    remote.proxy.hold();
    const written = remote.call('set', 'k', 'new');
    await until(() => [...remote.proxy.links].some(({ requests }) => requests.join('').includes('new')), 'it has sent');
    await warm('k');
    remote.child.kill('SIGSTOP');
    remote.proxy.release();
    await sees('k', 'new');
    await Promise.all([remote.kill(), expect(written).rejects.toThrow(/SIGKILL/)]);
    await warm('k');
  });

  test('the copies of the only sharer are not trusted after its death', async () => {
    const { sharer, remote, other, cache } = await twoProcesses();
    expect([await remote.call('get', 'k'), cache.size]).toEqual(['old', 1]);
    await remote.kill();
    await other.set('p:k', '"new"');
    expect(await (await sharer()).near.get('k')).toBe('new');
  });

  test.each([
    ['SIGSTOP', heartbeatMs],
    ['SIGKILL', NO_HEARTBEAT],
  ])('a reader that gets %s holds up no other', async (signal, ms) => {
    const { sharer, remote } = await twoProcesses();
    const { near, warm } = await sharer({ heartbeatMs: ms });
    remote.proxy.holdReplies();
    remote.call('get', 'k').catch(() => {});
    await untilHeld(remote.proxy, 'old');
    const read = near.get('k');
    remote.child.kill(signal);
    expect(await read).toBe('old');
    await warm('k');
  });
});
