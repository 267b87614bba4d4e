// A pool of workers that loses no job when one of them is killed.
import { Worker } from 'node:worker_threads';
import { Channel } from 'zsmalloc/channel';

const jobs = Channel.create({ capacity: 2 ** 20, maxMessages: 16 });
const results = Channel.create({ capacity: 2 ** 20 });
const workerData = { jobs: jobs.buffer, results: results.buffer };
const workers = [1, 2, 3].map(() => new Worker(new URL('./worker.js', import.meta.url), { workerData }));

async function feed(): Promise<void> {
  for (let number = 1; number <= 200; number++) await jobs.send(String(number));
  jobs.close();
}

const fed = feed();
// A job can be done twice, if its worker dies between sending the result and returning.
const squares = new Map<number, number>();
for await (const result of results) {
  const [number, square] = String(result).split(' ').map(Number);
  squares.set(number, square);
  if (squares.size === 50) await workers[0].terminate();
  if (squares.size === 200) break;
}
await fed;
console.log(`${squares.size} jobs are done, and one worker was killed.`);
