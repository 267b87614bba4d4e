// An HTTP server on loopback. Its workers fill one cache, and the main thread answers hits from it.
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Piscina } from 'piscina';
import { SharedCache } from 'zsmalloc/cache';

const cache = SharedCache.create({ capacity: 64 * 2 ** 20, ttlMs: 60_000 });
const workers = new Piscina<number, Uint8Array>({
  filename: new URL('./worker.js', import.meta.url).href,
  workerData: cache.buffer,
});

const server = createServer(async (request, response) => {
  const match = /^\/primes\/(\d{1,6})$/.exec(request.url ?? '');
  if (match === null) return void response.writeHead(404).end('Try /primes/100\n');
  const limit = Number(match[1]);
  const cached = cache.get(`primes:${limit}`);
  try {
    const body = cached ?? (await workers.run(limit));
    response.writeHead(200, { 'Content-Type': 'application/json', 'X-Cache': cached ? 'hit' : 'miss' }).end(body);
  } catch (error) {
    console.error(error);
    response.writeHead(500).end();
  }
});

server.listen(Number(process.env.PORT ?? 0), '127.0.0.1', () => {
  console.log(`http://127.0.0.1:${(server.address() as AddressInfo).port}/primes/100`);
});
