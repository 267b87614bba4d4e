import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { workerData } from 'piscina';
import { SharedCache } from 'zsmalloc/cache';

const pages = SharedCache.attach(workerData).namespace<string>('page:', {
  encoding: 'string',
  ttlMs: 600_000,
  localEntries: 100,
});

async function render(limit: string): Promise<string> {
  // As a database would.
  await sleep(50);
  const isComposite = new Uint8Array(Number(limit) + 1);
  const primes: number[] = [];
  for (let number = 2; number < isComposite.length; number++) {
    if (isComposite[number]) continue;
    primes.push(number);
    for (let multiple = number * number; multiple < isComposite.length; multiple += number) isComposite[multiple] = 1;
  }
  return JSON.stringify({ rendering: randomUUID(), primes });
}

/** However many workers are asked for a page at once, one renders it. */
export default (limit: string): Promise<string> => pages.fetch(limit, render);
