// An HTTP server on loopback, whose workers share one cache: each page is rendered once, each client has a rate limit,
// and a restart is warm.
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Piscina } from 'piscina';
import { SharedCache } from 'zsmalloc/cache';
import { restore, save } from './snapshot-file.js';

const SNAPSHOT = process.env.SNAPSHOT ?? 'http-cache.snapshot.gz';
const REQUESTS_A_MINUTE = 100;

const cache = SharedCache.create({ maxMemory: 64 * 2 ** 20 });
const requests = cache.namespace<number>('requests:', { ttlMs: 60_000 });
const workers = new Piscina<string, string>({
  filename: new URL('./worker.js', import.meta.url).href,
  workerData: cache.buffer,
});

await restore(cache, SNAPSHOT);

const server = createServer(async (request, response) => {
  let count = 0;
  requests.update(request.socket.remoteAddress ?? '', (old = 0) => (count = old + 1));
  if (count > REQUESTS_A_MINUTE) return void response.writeHead(429).end('Too many requests\n');
  const limit = /^\/primes\/(\d{1,6})$/.exec(request.url ?? '')?.[1];
  if (limit === undefined) return void response.writeHead(404).end('Try /primes/100\n');
  try {
    const page = await workers.run(limit);
    response.writeHead(200, { 'Content-Type': 'application/json' }).end(page);
  } catch (error) {
    console.error(error);
    response.writeHead(500).end();
  }
});

async function shutDown(): Promise<void> {
  server.close();
  await save(cache, SNAPSHOT);
  process.exit();
}

process.once('SIGINT', shutDown).once('SIGTERM', shutDown);
server.listen(Number(process.env.PORT ?? 0), '127.0.0.1', () => {
  console.log(`http://127.0.0.1:${(server.address() as AddressInfo).port}/primes/100`);
});
