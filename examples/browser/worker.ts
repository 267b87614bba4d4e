// Replaces random objects on a shared shelf. Whoever swaps a handle out owns it.
import { type Handle, Pool } from 'zsmalloc';

export interface Start {
  buffer: SharedArrayBuffer;
  shelf: BigInt64Array;
}

const SIZES = [250, 1100, 500, 1500];

function replaceOne(pool: Pool, shelf: BigInt64Array): void {
  const size = SIZES[Math.floor(Date.now() / 4000) % SIZES.length] + Math.floor(Math.random() * 120);
  const mine = pool.tryMalloc(size) ?? 0;
  if (mine !== 0) pool.withMapped(mine, 'wo', (view) => view.fill(mine % 251));
  const theirs = Number(Atomics.exchange(shelf, Math.floor(Math.random() * shelf.length), BigInt(mine))) as Handle;
  if (theirs === 0) return;
  if (!pool.withMapped(theirs, 'ro', (view) => view.every((byte) => byte === theirs % 251)))
    throw new Error('damaged object');
  pool.free(theirs);
}

addEventListener('message', async ({ data: { buffer, shelf } }: MessageEvent<Start>) => {
  const pool = Pool.attach(buffer);
  // From here on, the other threads can tell if this one dies.
  await pool.ready;
  postMessage('ready');
  setInterval(() => {
    for (let i = 0; i < 25; i++) replaceOne(pool, shelf);
  }, 16);
});
