// A server whose processes share one cache and one rate limit. It needs Linux, and: npm install express express-rate-limit koffi
// Start it with `pm2 start server.js -i max`, or with `node primary.js`. Then: curl -i http://127.0.0.1:3000/reports/1
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import { SharedCache } from 'zsmalloc/cache';
import { SharedStore } from './rate-limit-store.js';

// The first process to get here makes the memory, which outlives them all. A deploy that changes an option starts afresh.
const shared = { directory: process.env.SHM_DIRECTORY ?? '/dev/shm', ifDifferent: 'replace' } as const;
const pages = SharedCache.open('shop-pages', { ...shared, maxMemory: 16 * 2 ** 20 });
// An evicted count would let its client start again. So the counts have a cache of their own, which refuses when it is full.
const counts = SharedCache.open('shop-counts', { ...shared, maxMemory: 8 * 2 ** 20, whenFull: 'throw' });

const reports = pages.namespace<string>('report:', { encoding: 'string', ttlMs: 600_000 });

async function render(id: string): Promise<string> {
  // This stands for a slow query.
  await sleep(50);
  return JSON.stringify({ id, rendering: randomUUID() });
}

const app = express();
app.get('/health', (_, response) => response.json({ pid: process.pid }));
app.use(rateLimit({ windowMs: 15 * 60_000, limit: 100, store: new SharedStore(counts, 'client:') }));
app.get('/reports/:id', async (request, response): Promise<void> => {
  // However many processes are asked for a report at once, one renders it.
  const report = await reports.fetch(request.params.id, render);
  response.set('X-Process', String(process.pid)).type('json').send(report);
});
app.listen(Number(process.env.PORT ?? 3000), '127.0.0.1');
