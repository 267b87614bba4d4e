/** Large objects and scopes, on one thread, and as piscina's tasks. */
import { move } from 'piscina';
import { type Handle, Pool } from 'zsmalloc';
import type { Chunk } from '../harness/crew.js';

export function putLarge(way: 'zsmalloc put and free' | 'a bare set'): Chunk {
  const pool = Pool.create({ capacity: 2 ** 26, maxObjectSize: 2 ** 20 });
  const bare = new Uint8Array(new SharedArrayBuffer(2 ** 20));
  const bytes = new Uint8Array(2 ** 20).fill(7);
  return (): number => {
    if (way === 'a bare set') bare.set(bytes);
    else pool.free(pool.put(bytes));
    return 1;
  };
}

export function allocateMany(way: 'zsmalloc, in a scope' | 'zsmalloc, malloc and free'): Chunk {
  const pool = Pool.create({ capacity: 2 ** 28 });
  const handles = new Float64Array(1000);
  const scoped = (): number => {
    const scope = pool.openScope();
    for (let i = 0; i < handles.length; i++) handles[i] = scope.malloc(64);
    return scope.close();
  };
  const plain = (): number => {
    for (let i = 0; i < handles.length; i++) handles[i] = pool.malloc(64);
    for (let i = 0; i < handles.length; i++) pool.free(handles[i] as Handle);
    return handles.length;
  };
  return way === 'zsmalloc, in a scope' ? scoped : plain;
}

export interface Task {
  /** Whether the result is as large as the input, or a number. */
  readonly echoes: boolean;
  readonly input: Handle | Uint8Array<ArrayBuffer>;
  readonly buffer?: SharedArrayBuffer;
  readonly scope?: number;
  readonly transfers?: boolean;
}

/** Touches each cache line, and does no more, so that what is measured is the passing. */
function glance(bytes: Uint8Array): number {
  let sum = 0;
  for (let i = 0; i < bytes.length; i += 64) sum += bytes[i];
  return sum;
}

export default function runTask({ echoes, input, buffer, scope, transfers }: Task): unknown {
  if (typeof input !== 'number') {
    const sum = glance(input);
    return !echoes ? sum : transfers ? move(input.slice()) : input.slice();
  }
  const pool = Pool.attach(buffer as SharedArrayBuffer);
  return pool.withMapped(input, 'ro', (view): number => {
    const sum = glance(view);
    return echoes ? pool.joinScope(scope as number).put(view) : sum;
  });
}
