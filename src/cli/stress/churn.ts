/**
 * A stress worker. It allocates objects, swaps them with other workers, checks and frees them, and uses the cache and
 * the channel.
 */
import type { Namespace, SharedCache } from '../../cache/index.js';
import { hasCode } from '../../errors.js';
import type { Handle, Pool } from '../../index.js';
import { type Draw, seeded } from '../random.js';
import { LONGEST, makeValue, pattern, seedOfHandle, verify, verifyValue } from './patterns.js';
import { consumeSome, trySendNext } from './messages.js';
import { type Address, attachState, type SharedState } from './state.js';

export const enum Signal {
  Stop,
  /** From here on there is one word for each `workerIndex`, which counts the steps of the workers that have had it. */
  Steps,
}

export interface ChurnTask {
  readonly address: Address;
  readonly workerIndex: number;
  readonly seed: number;
  /** A scope of the main thread's, which it closes at the round's end. */
  readonly scope: number;
  /** The range of this round's object sizes, and the percentage of `sharedHandles` that is to hold objects. */
  readonly sizes: readonly [min: number, max: number];
  readonly density: number;
}

const KEYS = 6000;
const scratch = new Uint8Array(LONGEST);

type Work = ChurnTask & SharedState;

export async function churn(given: ChurnTask): Promise<void> {
  const task: Work = { ...given, ...attachState(given.address) };
  const { pool, cache, channel } = task;
  const namespace = cache.namespace<Uint8Array>('', { encoding: 'bytes', localEntries: 8 });
  const draw = seeded(task.seed);
  while (Atomics.load(task.signals, Signal.Stop) === 0) {
    const choice = draw(1000);
    if (choice < 450) swapObject(pool, task, draw);
    else if (choice < 600) mapSharedObject(pool, task, draw);
    else if (choice < 620) useScopes(pool, task, draw);
    else if (choice < 720) trySendNext(channel, task.deliveries);
    else if (choice < 724) await consumeSome(channel, task.deliveries, draw);
    else if (choice < 760) await useFetch(namespace, draw);
    else if (choice < 995) useCache(cache, draw);
    else if (choice < 999) allocateUnderLocks(pool, draw);
    else if (draw(8) === 0) pool.compact();
    Atomics.add(task.signals, Signal.Steps + task.workerIndex, 1);
  }
  task.detach();
}

export function verifyObject(pool: Pool, handle: Handle): void {
  verify(`object ${handle}`, scratch.subarray(0, pool.readInto(handle, scratch)), seedOfHandle(handle));
}

function makeObject(pool: Pool, [min, max]: ChurnTask['sizes'], draw: Draw): Handle {
  const size = draw(200) === 0 ? 1 + draw(LONGEST) : min + draw(max - min + 1);
  const way = draw(4);
  const handle = way === 0 ? pool.put(pattern(0, size)) : way === 1 ? pool.calloc(size) : pool.malloc(size);
  const bytes = pattern(seedOfHandle(handle), size);
  if (draw(2) === 0) pool.withMapped(handle, 'wo', (view: Uint8Array): void => view.set(bytes));
  else pool.write(handle, bytes);
  return handle;
}

function swapObject(pool: Pool, { sharedHandles, sizes, density }: Work, draw: Draw): void {
  const mine = draw(100) < density ? makeObject(pool, sizes, draw) : 0;
  const theirs = Number(Atomics.exchange(sharedHandles, draw(sharedHandles.length), BigInt(mine))) as Handle;
  if (theirs === 0) return;
  verifyObject(pool, theirs);
  pool.free(theirs);
}

/**
 * Maps an object that another thread may free at any moment. Half the calls pick from four handles, so that they
 * collide.
 */
function mapSharedObject(pool: Pool, { sharedHandles }: Work, draw: Draw): void {
  const handle = Number(Atomics.load(sharedHandles, draw(draw(2) === 0 ? 4 : sharedHandles.length))) as Handle;
  try {
    if (handle !== 0)
      pool.withMapped(handle, 'ro', (view) => verify(`mapped object ${handle}`, view, seedOfHandle(handle)));
  } catch (error) {
    if (!hasCode(error, 'ERR_ZS_INVALID_HANDLE') || pool.has(handle)) throw error;
  }
}

/**
 * Allocates in scopes. If the thread is killed, its objects are in its own scope or the round's, so the audit must find
 * none.
 */
function useScopes(pool: Pool, task: Work, draw: Draw): void {
  const own = pool.openScope();
  const seeds = Array.from({ length: 1 + draw(8) }, () => draw(2 ** 31));
  const shared = pool.joinScope(task.scope).put(pattern(0, draw(9000)));
  const handles = seeds.map((seed) => own.put(pattern(seed, draw(draw(8) === 0 ? LONGEST : 500))));
  handles.forEach((handle, i) =>
    verify(`member ${handle}`, scratch.subarray(0, pool.readInto(handle, scratch)), seeds[i]),
  );
  pool.free(shared);
  if (draw(2) === 0) own.keep(handles[0]);
  pool.free(handles[0]);
  if (own.close() !== handles.length - 1) throw new Error('a scope did not free its members');
}

/** Spends time under the allocator's locks, where a kill does the most harm. */
function allocateUnderLocks(pool: Pool, draw: Draw): void {
  for (let i = 0; i < 50; i++) {
    pool.free(pool.malloc(1 + draw(4096)));
    if (pool.totalPages > pool.capacity / pool.pageSize) throw new Error('more pages are in use than exist');
  }
}

function useCache(cache: SharedCache, draw: Draw): void {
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

/** Calls `fetch` on a few keys, so that threads wait for each other's loads, including those of killed threads. */
async function useFetch(namespace: Namespace<Uint8Array>, draw: Draw): Promise<void> {
  const number = draw(16);
  if (draw(2) === 0) namespace.delete(String(number));
  const load = async (): Promise<Uint8Array> => {
    if (draw(4) === 0) await new Promise(setImmediate);
    return makeValue(number, draw(2 ** 31));
  };
  verifyValue(number, await namespace.fetch(String(number), load));
}
