import { SharedCache } from 'zsmalloc/cache';
import type { Chunk } from '../harness/crew.js';

/** Plays the whole trace in one chunk. Threads take requests in turn, by the counter `next`. */
export function replay({
  buffer,
  trace,
  next,
}: {
  buffer: SharedArrayBuffer;
  trace: Int32Array;
  next: Int32Array;
}): Chunk {
  const cache = SharedCache.attach(buffer);
  const value = new Uint8Array(8);
  return (): number => {
    for (let i = Atomics.add(next, 0, 1); i < trace.length; i = Atomics.add(next, 0, 1)) {
      const key = String(trace[i]);
      if (cache.getInto(key, value) === undefined) cache.set(key, value);
    }
    return 1;
  };
}
