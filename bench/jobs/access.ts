import { Pool } from 'zsmalloc';
import type { Chunk } from '../harness/crew.js';

const CALLS = 5000;

export const ACCESSES = [
  'bare set',
  'write',
  'write, misaligned',
  'readInto',
  'bare subarray',
  'map and unmap',
] as const;

/** Keeps the views from being optimized away. */
export let lastView: Uint8Array | undefined;

export function access(name: (typeof ACCESSES)[number]): Chunk {
  const pool = Pool.create({ capacity: 2 ** 24 });
  const handle = pool.calloc(1024);
  const shared = new Uint8Array(new SharedArrayBuffer(8192));
  const aligned = new Uint8Array(1024);
  const misaligned = new Uint8Array(1028).subarray(4);
  const call = {
    'bare set': (): unknown => shared.set(aligned, 1024),
    write: (): unknown => pool.write(handle, aligned),
    'write, misaligned': (): unknown => pool.write(handle, misaligned),
    readInto: (): unknown => pool.readInto(handle, aligned),
    'bare subarray': (): unknown => (lastView = shared.subarray(1024, 2048)),
    'map and unmap': (): void => {
      lastView = pool.map(handle);
      pool.unmap(handle);
    },
  }[name];
  return (): number => {
    for (let i = 0; i < CALLS; i++) call();
    return CALLS;
  };
}
