/** A worker that spends most of its time under one class's lock, until it is killed. */
import fs from 'node:fs';
import { parentPort, workerData } from 'node:worker_threads';
import { Pool } from 'zsmalloc';

const { buffer, portable } = workerData as { buffer: SharedArrayBuffer; portable: boolean };
if (portable) {
  fs.readlinkSync = (): never => {
    throw new Error('as on a system with no /proc');
  };
}
const pool = Pool.attach(buffer);
for (let i = 0; pool.totalPages >= 0; i++) {
  if (i === 10_000) parentPort?.postMessage('busy');
  pool.free(pool.malloc(32));
}
