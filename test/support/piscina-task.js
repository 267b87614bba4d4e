import { threadId } from 'node:worker_threads';
import { Pool } from 'zsmalloc';
import { bytesOf } from './data.js';

/** Never detaches, as a careless task would not. */
export default function store({ buffer, seed }) {
  const pool = Pool.attach(buffer);
  pool.free(pool.malloc(500));
  return { handle: pool.put(bytesOf(seed, 100)), threadId };
}
