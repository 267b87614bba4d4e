import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import { CLIENTS } from '../redis/clients.js';
import { clock, findViolations } from '../redis/model.js';
import { connected, forkSharer, PROGRAMS, serverFor } from '../redis/rig.js';
import { isClient, isSubscriber } from '../redis/servers.js';
import { memoryFolder, MiB, SEED, seeded, tempFolder, until } from '../support/helpers.js';

const heartbeatMs = 50;
/** Each round has every fault once. Set ROUNDS for a longer race. */
const ROUNDS = Number(process.env.ROUNDS ?? 1);
const KINDS = Object.keys(CLIENTS);
const MACHINES = ['A', 'B'];
/** Each machine writes its own keys and the common ones, and reads all. */
const keysOf = (...owners) => owners.flatMap((owner) => ['plain', 'deleted', 'brief'].map((use) => `${owner} ${use}`));

test.each(Object.keys(PROGRAMS))(
  `six processes on two caches read nothing that is ruled out, through faults of every kind: %s, SEED=${SEED}`,
  async (program) => {
    const random = seeded(SEED);
    const [server, directory, logs] = [await serverFor(program), memoryFolder(), tempFolder()];
    const other = await connected('ioredis, RESP2', server.port, { maxRetriesPerRequest: null });
    const caches = MACHINES.map((name) => SharedCache.open(name, { directory, capacity: MiB }));
    onTestFinished(() => caches.forEach((cache) => cache.destroy()));

    let started = 0;
    async function start(place) {
      const [name, number] = [MACHINES[place % 2], started++];
      const options = { heartbeatMs, localEntries: number % 3 === 0 ? 4 : 0 };
      const sharer = await forkSharer({ name, directory, kind: KINDS[(number >> 1) % 4], options }, server.port);
      const plan = { keys: keysOf('A', 'B', 'both'), ownKeys: keysOf(name, 'both') };
      await sharer.call('race', { ...plan, log: join(logs, String(number)), seed: SEED + 10 * number });
      return sharer;
    }
    const sharers = await Promise.all([0, 1, 2, 3, 4, 5].map(start));

    const events = [];
    async function emptying(work) {
      const id = `emptying ${events.length}`;
      events.push({ type: 'write', id, isDelete: true, start: clock() });
      await work();
      events.push({ type: 'done', id, end: clock() });
    }
    async function lasting(begin, end) {
      begin();
      await sleep(heartbeatMs * (1 + random(5)));
      end();
    }
    const machineOf = (place) => sharers.filter((_, i) => i % 2 === place % 2);
    const silence = (some, how, which) =>
      lasting(
        () => some.forEach(({ proxy }) => proxy[how](which)),
        () => some.forEach(({ proxy }) => (random(2) === 0 && proxy.cut(which), proxy.release())),
      );
    const faults = [
      (place) => sharers[place].proxy.cut(isSubscriber),
      (place) => sharers[place].proxy.cut(isClient),
      (place) => silence([sharers[place]], 'hold'),
      (place) => silence([sharers[place]], 'holdReplies', isClient),
      (place) => silence(machineOf(place), 'holdReplies', isSubscriber),
      (place) => silence(machineOf(place), 'hold', isSubscriber),
      (place) =>
        lasting(
          () => sharers[place].child.kill('SIGSTOP'),
          () => sharers[place].child.kill('SIGCONT'),
        ),
      // The victim is the only one on its machine that hears from Redis, and its last write has no answer.
      async (place) => {
        for (const { proxy } of machineOf(place))
          proxy.holdReplies(proxy === sharers[place].proxy ? isClient : isSubscriber);
        await sleep(heartbeatMs);
        expect((await sharers[place].kill())[1]).toBe('SIGKILL');
        await sleep(3 * heartbeatMs);
        for (const { proxy } of machineOf(place)) proxy.release();
        sharers[place] = await start(place);
      },
      () => emptying(() => other.flushall()),
      () => emptying(() => server.kill().then(() => server.start())),
    ];
    for (let round = 0; round < ROUNDS; round++) {
      for (const left = [...faults]; left.length > 0; await sleep(random(3 * heartbeatMs)))
        await left.splice(random(left.length), 1)[0](random(sharers.length));
    }

    // Every call ends, and every process comes to hit again.
    await Promise.all(sharers.map(({ call }) => call('stop')));
    for (const { call, proxy } of sharers) {
      const isHit = (gets) => call('get', 'both plain').then(() => proxy.gets === gets);
      await until(() => isHit(proxy.gets), 'a process hits');
    }
    for (const cache of caches) cache.check();

    const lines = readdirSync(logs).flatMap((file) => readFileSync(join(logs, file), 'utf8').split('\n').slice(0, -1));
    const all = events.concat(lines.map((line) => JSON.parse(line)));
    expect(findViolations(all, heartbeatMs).slice(0, 5)).toEqual([]);
    const counts = [all.filter(({ type }) => type === 'done').length, ...caches.map((cache) => cache.stats().hits)];
    if (process.env.ROUNDS) console.log(`${all.length} events; writes, and each cache's hits: ${counts}`);
    expect(Math.min(...counts)).toBeGreaterThan(20);
  },
  120_000 + ROUNDS * 10_000,
);
