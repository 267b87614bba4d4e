import { Pool } from 'zsmalloc';

export const CALLS: number = 5000;

/** Keeps the views from being optimized away. */
export let lastView: Uint8Array | undefined;

const pool = Pool.create({ capacity: 2 ** 24 });
const handle = pool.calloc(1024);
const shared = new Uint8Array(new SharedArrayBuffer(8192));
const aligned = new Uint8Array(1024);
const misaligned = new Uint8Array(1028).subarray(4);

/** Each has a loop of its own, which V8 compiles apart from the others. */
export const ACCESSES: Record<string, () => void> = {
  'bare set'(): void {
    for (let i = 0; i < CALLS; i++) shared.set(aligned, 1024);
  },
  write(): void {
    for (let i = 0; i < CALLS; i++) pool.write(handle, aligned);
  },
  'write, misaligned'(): void {
    for (let i = 0; i < CALLS; i++) pool.write(handle, misaligned);
  },
  readInto(): void {
    for (let i = 0; i < CALLS; i++) pool.readInto(handle, aligned);
  },
  'bare subarray'(): void {
    for (let i = 0; i < CALLS; i++) lastView = shared.subarray(1024, 2048);
  },
  'map and unmap'(): void {
    for (let i = 0; i < CALLS; i++) {
      lastView = pool.map(handle);
      pool.unmap(handle);
    }
  },
};
