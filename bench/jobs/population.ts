/** Work on a pool that holds very many objects. */
import { type Draw, seeded } from '#internal/cli/random.js';
import type { Heap } from '#internal/heap/heap.js';
import { attach } from '#internal/pool/attachment.js';
import { compact } from '#internal/maintenance/compact.js';
import { type Handle, Pool } from 'zsmalloc';
import type { Chunk } from '../harness/crew.js';
import { type Arena, larson } from './allocation.js';

const CALLS = 5000;

export function populate(pool: Pool, count: number, sizeOf: (i: number) => number): Float64Array {
  const handles = new Float64Array(count);
  for (let i = 0; i < count; i++) handles[i] = pool.put(ZEROS[sizeOf(i)]);
  return handles;
}

const memory = new ArrayBuffer(4096);
const ZEROS = Array.from({ length: 4097 }, (_, size) => new Uint8Array(memory, 0, size));

/** Frees a random share, and returns the rest. */
export function thin(pool: Pool, handles: Float64Array, share: number, draw: Draw): Float64Array {
  let kept = 0;
  for (let i = 0; i < handles.length; i++) {
    if (draw(1000) < share * 1000) pool.free(handles[i] as Handle);
    else handles[kept++] = handles[i];
  }
  return handles.subarray(0, kept);
}

/** Frees a random one of `count` objects, and allocates another in its place. */
export function replaceAtRandom(count: number): Chunk {
  const pool = Pool.create({ capacity: 2 ** 30 });
  const handles = Float64Array.from({ length: count }, (_, i) => pool.malloc(32 + (i % 64)));
  const draw = seeded(1);
  return (): number => {
    for (let i = 0; i < CALLS; i++) {
      const slot = draw(count);
      pool.free(handles[slot] as Handle);
      handles[slot] = pool.malloc(32 + (i % 64));
    }
    return CALLS;
  };
}

/** Larson's work beside enough other objects to have this share of the pages in use. */
export function churnWhenFull({ percent, capacity }: { percent: number; capacity: number }): Chunk {
  const pool = Pool.create({ capacity });
  const chunk = larson({ kind: 'zsmalloc', buffer: pool.buffer } as Arena, 0);
  const draw = seeded(1);
  while (pool.totalPages * pool.pageSize < (capacity * percent) / 100)
    for (let i = 0; i < 20; i++) pool.malloc(8 + draw(992));
  return chunk;
}

export interface Pass {
  readonly buffer: SharedArrayBuffer;
  /** The number of holds, then the length of each in milliseconds. */
  readonly holds: Float64Array;
}

/** The compactor's pass, with every hold recorded where `stats()` keeps only the longest. */
export function compactOnce({ buffer, holds }: Pass): Chunk {
  const heap = attach(buffer).heap as Heap;
  const onHold = (ms: number): void => void (holds[++holds[0]] = ms);
  return (): number => compact(heap, { objectsMoved: 0, pagesFreed: 0, onHold });
}
