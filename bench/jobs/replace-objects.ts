/** A thread that keeps replacing a thousand small objects in a pool that it is given. */
import { Pool } from 'zsmalloc';
import type { Chunk } from '../harness/crew.js';

export function replaceObjects(buffer: SharedArrayBuffer): Chunk {
  const pool = Pool.attach(buffer);
  const sizeOf = (i: number): number => 100 + (i & 3) * 100;
  const handles = Array.from({ length: 1000 }, (_, i) => pool.malloc(sizeOf(i)));
  return (): number => {
    for (let i = 0; i < handles.length; i++) {
      pool.free(handles[i]);
      handles[i] = pool.malloc(sizeOf(i));
    }
    return handles.length;
  };
}
