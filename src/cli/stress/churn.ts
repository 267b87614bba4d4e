/** A stress worker: it makes, checks and frees objects that it trades with the others, and works the cache and the channel. */
import { type Namespace, SharedCache } from '../../cache/index.js';
import { Channel } from '../../channel/index.js';
import { hasCode } from '../../errors.js';
import { type Handle, Pool } from '../../index.js';
import { type Draw, seeded } from '../random.js';
import { LONGEST, makeValue, pattern, seedOfHandle, verify, verifyValue } from './patterns.js';
import { consumeSome, type Ledger, offer } from './relay.js';

export const enum Signal {
  Stop,
  /** From here, one word for each lane: how many steps its workers have made. */
  Steps,
}

export interface Shift {
  readonly pool: SharedArrayBuffer;
  readonly cache: SharedArrayBuffer;
  readonly channel: SharedArrayBuffer;
  readonly ledger: Ledger;
  /** Handles, or 0. Whoever swaps one out owns it. */
  readonly shelf: BigInt64Array;
  readonly signals: Int32Array;
  readonly lane: number;
  readonly seed: number;
  /** A scope of the main thread's, which it closes at the round's end. */
  readonly scope: number;
  /** What this round's objects are like, and what share of the shelf they fill, in percent. */
  readonly sizes: readonly [min: number, max: number];
  readonly density: number;
}

const KEYS = 6000;
const scratch = new Uint8Array(LONGEST);

export async function churn(shift: Shift): Promise<void> {
  const pool = Pool.attach(shift.pool);
  const cache = SharedCache.attach(shift.cache);
  const channel = Channel.attach(shift.channel);
  const view = cache.namespace<Uint8Array>('', { encoding: 'bytes', localEntries: 8 });
  const draw = seeded(shift.seed);
  while (Atomics.load(shift.signals, Signal.Stop) === 0) {
    const choice = draw(1000);
    if (choice < 450) trade(pool, shift, draw);
    else if (choice < 600) peek(pool, shift, draw);
    else if (choice < 620) workScopes(pool, shift, draw);
    else if (choice < 720) offer(channel, shift.ledger);
    else if (choice < 724) await consumeSome(channel, shift.ledger, draw);
    else if (choice < 760) await workView(view, draw);
    else if (choice < 995) workCache(cache, draw);
    else if (choice < 999) burst(pool, draw);
    else if (draw(8) === 0) pool.compact();
    Atomics.add(shift.signals, Signal.Steps + shift.lane, 1);
  }
  channel.detach();
  cache.detach();
  pool.detach();
}

export function verifyObject(pool: Pool, handle: Handle): void {
  verify(`object ${handle}`, scratch.subarray(0, pool.readInto(handle, scratch)), seedOfHandle(handle));
}

function make(pool: Pool, [min, max]: Shift['sizes'], draw: Draw): Handle {
  const size = draw(200) === 0 ? 1 + draw(LONGEST) : min + draw(max - min + 1);
  const way = draw(4);
  const handle = way === 0 ? pool.put(pattern(0, size)) : way === 1 ? pool.calloc(size) : pool.malloc(size);
  const bytes = pattern(seedOfHandle(handle), size);
  if (draw(2) === 0) pool.withMapped(handle, 'wo', (view: Uint8Array): void => view.set(bytes));
  else pool.write(handle, bytes);
  return handle;
}

function trade(pool: Pool, { shelf, sizes, density }: Shift, draw: Draw): void {
  const mine = draw(100) < density ? make(pool, sizes, draw) : 0;
  const theirs = Number(Atomics.exchange(shelf, draw(shelf.length), BigInt(mine))) as Handle;
  if (theirs === 0) return;
  verifyObject(pool, theirs);
  pool.free(theirs);
}

/** Maps an object that its owner may free at any moment. Half the looks go to a few places, so that they collide. */
function peek(pool: Pool, { shelf }: Shift, draw: Draw): void {
  const handle = Number(Atomics.load(shelf, draw(draw(2) === 0 ? 4 : shelf.length))) as Handle;
  try {
    if (handle !== 0)
      pool.withMapped(handle, 'ro', (view) => verify(`mapped object ${handle}`, view, seedOfHandle(handle)));
  } catch (error) {
    if (!hasCode(error, 'ERR_ZS_INVALID_HANDLE') || pool.has(handle)) throw error;
  }
}

/** Whatever a kill leaves of this is in the thread's own scope or in the round's, and so must not show in the audit. */
function workScopes(pool: Pool, shift: Shift, draw: Draw): void {
  const own = pool.openScope();
  const seeds = Array.from({ length: 1 + draw(8) }, () => draw(2 ** 31));
  const shared = pool.joinScope(shift.scope).put(pattern(0, draw(9000)));
  const handles = seeds.map((seed) => own.put(pattern(seed, draw(draw(8) === 0 ? LONGEST : 500))));
  handles.forEach((handle, i) =>
    verify(`member ${handle}`, scratch.subarray(0, pool.readInto(handle, scratch)), seeds[i]),
  );
  pool.free(shared);
  if (draw(2) === 0) own.keep(handles[0]);
  pool.free(handles[0]);
  if (own.close() !== handles.length - 1) throw new Error('a scope did not free its members');
}

/** Time spent under the allocator's locks, where a kill does the most harm. */
function burst(pool: Pool, draw: Draw): void {
  for (let i = 0; i < 50; i++) {
    pool.free(pool.malloc(1 + draw(4096)));
    if (pool.totalPages > pool.capacity / pool.pageSize) throw new Error('more pages are in use than exist');
  }
}

function workCache(cache: SharedCache, draw: Draw): void {
  const number = draw(draw(2) === 0 ? 16 : KEYS);
  const key = String(number);
  const next = (): Uint8Array => makeValue(number, draw(2 ** 31));
  const checked = (value: Uint8Array | undefined): void => value && verifyValue(number, value);
  const choice = draw(100);
  if (choice < 45) checked(cache.get(key));
  else if (choice < 80) cache.set(key, next());
  else if (choice < 88) cache.set(key, next(), { ttlMs: 1 + draw(300) });
  else if (choice < 94) void (draw(100) === 0 ? cache.deletePrefix(`${number}1`) : cache.delete(key));
  else cache.update(key, (old) => (checked(old), next()));
}

/** A few keys, so that threads wait for each other's loads, and for those of the dead. */
async function workView(view: Namespace<Uint8Array>, draw: Draw): Promise<void> {
  const number = draw(16);
  if (draw(2) === 0) view.delete(String(number));
  const load = async (): Promise<Uint8Array> => {
    if (draw(4) === 0) await new Promise(setImmediate);
    return makeValue(number, draw(2 ** 31));
  };
  verifyValue(number, await view.fetch(String(number), load));
}
