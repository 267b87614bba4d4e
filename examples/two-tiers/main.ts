// Two processes, as if on two machines. Each has a SharedCache for its workers, and they share Redis behind that.
// Start redis-server, and give its URL: node main.js redis://127.0.0.1:6379
import { fork } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';

const [redisUrl] = process.argv.slice(2);
if (redisUrl === undefined) throw new Error('Give the URL of a Redis server.');
const key = `report:${randomUUID()}`;

for (const name of ['A', 'B']) {
  const [status] = await once(fork(new URL('./process.js', import.meta.url), [name, redisUrl, key]), 'exit');
  if (status !== 0) process.exit(1);
}
