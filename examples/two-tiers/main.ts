// Four processes, as if on two machines. Each machine has one SharedCache, and they share Redis behind that.
// It needs Linux. Start redis-server, and give its URL: node main.js redis://127.0.0.1:6379
import { type ChildProcess, fork } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createClient } from 'redis';
import { SharedCache } from 'zsmalloc/cache';
import type { Reply, Request } from './worker.js';

const [url] = process.argv.slice(2);
if (url === undefined) throw new Error('Give the URL of a Redis server.');
const id = `two-tiers-${randomUUID()}`;

// Redis holds plain JSON, so a program with no near cache can write it.
const redis = await createClient({ url }).connect();
await redis.set(`${id}:1`, '{"name":"Ada"}', { expiration: { type: 'EX', value: 60 } });

const caches = ['A', 'B'].map((machine) => SharedCache.open(`${id}-${machine}`, { maxMemory: 8 * 2 ** 20 }));
process.on('exit', () => caches.forEach((cache) => cache.destroy()));

const workers: Record<string, ChildProcess> = {};
for (const name of ['A1', 'A2', 'B1', 'B2']) {
  workers[name] = fork(new URL('./worker.js', import.meta.url), [`${id}-${name[0]}`, url, `${id}:`]);
  workers[name].on('exit', (status) => status === 0 || process.exit(1));
}
await Promise.all(Object.values(workers).map((worker) => once(worker, 'message')));

async function ask(name: string, request: Request): Promise<Reply> {
  workers[name].send(request);
  return (await once(workers[name], 'message'))[0];
}

for (const name of Object.keys(workers)) {
  const { user, isHit } = await ask(name, { key: '1' });
  console.log(`${name} reads ${user?.name} from ${isHit ? 'the SharedCache' : 'Redis'}.`);
}

await ask('B1', { key: '1', user: { name: 'Grace' } });
console.log(`B1 writes Grace, and B2 reads ${(await ask('B2', { key: '1' })).user?.name} at once.`);

let seen: string | undefined;
do seen = (await ask('A1', { key: '1' })).user?.name;
while (seen === 'Ada');
console.log(`A1 reads ${seen} as soon as Redis has told its machine.`);

for (const worker of Object.values(workers)) worker.disconnect();
await redis.del(`${id}:1`);
await redis.close();
