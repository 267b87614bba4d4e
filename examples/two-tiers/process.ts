import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { SharedCache } from 'zsmalloc/cache';

const [name, redisUrl, key] = process.argv.slice(2);
const { buffer } = SharedCache.create({ maxMemory: 16 * 2 ** 20 });

for (const number of [1, 2]) {
  const [source] = await once(
    new Worker(new URL('./worker.js', import.meta.url), { workerData: { buffer, redisUrl, key } }),
    'message',
  );
  console.log(`Process ${name}, worker ${number}: ${source}`);
}
