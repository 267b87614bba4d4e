/** Large objects and scopes, on one thread. */
import { type Handle, Pool } from 'zsmalloc';
import type { Chunk } from '../harness/crew.js';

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
