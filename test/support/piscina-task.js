/** A piscina task that stores one object in the pool that it is given. */
import { threadId } from 'node:worker_threads';
import { Pool } from 'zsmalloc';
import { bytesOf } from './data.js';

/** It never detaches, like a careless user's task. */
export default function store({ buffer, seed }) {
  const pool = Pool.attach(buffer);
  pool.free(pool.malloc(500));
  return { handle: pool.put(bytesOf(seed, 100)), threadId };
}
