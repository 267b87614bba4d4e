/** Reads one large value out of a cache, or copies as many bytes in private memory. */
import { seeded } from '#internal/cli/random.js';
import { SharedCache } from 'zsmalloc/cache';
import type { Chunk } from '../harness/crew.js';

export interface LargeRead {
  readonly way: `SharedCache getInto${'' | ', odd offset'}` | 'memcpy';
  readonly size: number;
}

export function readLargeValue({ way, size }: LargeRead): Chunk {
  const draw = seeded(1);
  const value = Uint8Array.from({ length: size }, () => draw(256));
  const target = new Uint8Array(size + 1).subarray(way.endsWith('odd offset') ? 1 : 0);
  const cache = SharedCache.create({ capacity: 2 ** 26, compression: 'none' });
  // The value goes into a cache that is full and has seen mixed sizes, so its pages need not be adjacent.
  for (let i = 0; i < 6000 && way !== 'memcpy'; i++) cache.set(`other:${draw(6000)}`, value.subarray(0, draw(2 ** 16)));
  cache.set('key', value);
  const calls = 2 ** 24 / size;
  return (): number => {
    for (let i = 0; i < calls; i++) {
      if (way === 'memcpy') target.set(value);
      else if (cache.getInto('key', target) !== size) throw new Error('the key was lost');
    }
    return calls;
  };
}
