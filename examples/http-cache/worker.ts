import { workerData } from 'piscina';
import { SharedCache } from 'zsmalloc/cache';

const cache = SharedCache.attach(workerData as SharedArrayBuffer);

export default function primesUpTo(limit: number): Uint8Array {
  // Another worker may have done this one while the request waited.
  const cached = cache.get(`primes:${limit}`);
  if (cached !== undefined) return cached;
  const isComposite = new Uint8Array(limit + 1);
  const primes: number[] = [];
  for (let number = 2; number <= limit; number++) {
    if (isComposite[number]) continue;
    primes.push(number);
    for (let multiple = number * number; multiple <= limit; multiple += number) isComposite[multiple] = 1;
  }
  const body = new TextEncoder().encode(JSON.stringify(primes));
  cache.set(`primes:${limit}`, body);
  return body;
}
