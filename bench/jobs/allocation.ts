/** The allocation workloads, for each allocator that JavaScript has. They match `peer.c` step for step. */
import { MemPool } from '@thi.ng/malloc';
import { type Handle, Pool } from 'zsmalloc';
import type { Chunk } from '../harness/crew.js';

export interface Arena {
  readonly kind:
    'zsmalloc' | '@thi.ng/malloc behind a mutex' | 'Buffer.allocUnsafe (not shared)' | 'a SharedArrayBuffer each';
  readonly buffer: SharedArrayBuffer;
  /** The mutex; then the parcels produced, and those consumed. */
  readonly words: Int32Array;
  readonly parcels: Float64Array;
}

export const PARCEL: number = 4096;
export const PARCELS: number = 100;
const SLOTS = 5000;
const BATCH = 10_000;
const [MUTEX, PRODUCED, CONSUMED] = [0, 32, 64];

/** Each thread uses one kind only, so V8 inlines these calls. */
interface Allocator<T> {
  slots(count: number): { [slot: number]: T };
  malloc(size: number): T;
  put(bytes: Uint8Array): T;
  free(object: T): void;
}

function withMutex<T>(words: Int32Array, body: () => T): T {
  if (Atomics.compareExchange(words, MUTEX, 0, 1) !== 0) {
    for (let spins = 0; Atomics.exchange(words, MUTEX, 2) !== 0;) if (++spins > 100) Atomics.wait(words, MUTEX, 2);
  }
  const result = body();
  if (Atomics.exchange(words, MUTEX, 0) === 2) Atomics.notify(words, MUTEX, 1);
  return result;
}

function open({ kind, buffer, words }: Arena): Allocator<unknown> {
  const numbers = (count: number): Float64Array => new Float64Array(count);
  if (kind === 'zsmalloc') {
    const pool = Pool.attach(buffer);
    const allocator: Allocator<number> = {
      slots: numbers,
      malloc: (size) => pool.malloc(size),
      put: (bytes) => pool.put(bytes),
      free: (handle) => pool.free(handle as Handle),
    };
    return allocator;
  }
  if (kind === '@thi.ng/malloc behind a mutex') {
    const pool = new MemPool({ buf: buffer, skipInitialization: true });
    const memory = new Uint8Array(buffer);
    const malloc = (size: number): number => withMutex(words, () => pool.malloc(size));
    const put = (bytes: Uint8Array): number => {
      const address = malloc(bytes.length);
      memory.set(bytes, address);
      return address;
    };
    const allocator: Allocator<number> = {
      slots: numbers,
      malloc,
      put,
      free: (at) => withMutex(words, () => pool.free(at)),
    };
    return allocator;
  }
  // These leave the freeing to the garbage collector.
  const malloc = (size: number): unknown =>
    kind === 'a SharedArrayBuffer each' ? new SharedArrayBuffer(size) : Buffer.allocUnsafe(size);
  return { slots: (length) => Array.from({ length }), malloc, put: (bytes) => Buffer.from(bytes), free: () => {} };
}

export function larson(arena: Arena, lane: number): Chunk {
  const allocator = open(arena);
  const slots = allocator.slots(SLOTS);
  const seed = Int32Array.of(12345 + lane);
  for (let i = 0; i < SLOTS; i++) slots[i] = allocator.malloc(8 + ((i * 617) % 992));
  const pairs = arena.kind === 'zsmalloc' ? BATCH : 500;
  return (): number => {
    let bits = seed[0];
    for (let i = 0; i < pairs; i++) {
      bits ^= bits << 13;
      bits ^= bits >>> 17;
      bits ^= bits << 5;
      const slot = ((bits & 0xffff) * SLOTS) >>> 16;
      allocator.free(slots[slot]);
      slots[slot] = allocator.malloc(8 + (((bits >>> 16) * 992) >>> 16));
    }
    seed[0] = bits;
    return pairs;
  };
}

/** The same work as a program would write it, with a function each for the random numbers and for their range. */
export function larsonWithHelpers(arena: Arena, lane: number): Chunk {
  const allocator = open(arena) as Allocator<number>;
  const slots = Float64Array.from({ length: SLOTS }, (_, i) => allocator.malloc(8 + ((i * 617) % 992)));
  const seed = Int32Array.of(12345 + lane);
  return (): number => {
    for (let i = 0; i < BATCH; i++) {
      const bits = nextRandom(seed);
      const slot = between(0, SLOTS, bits);
      allocator.free(slots[slot]);
      slots[slot] = allocator.malloc(between(8, 1000, bits >>> 16));
    }
    return BATCH;
  };
}

function nextRandom(seed: Int32Array): number {
  let bits = seed[0];
  bits ^= bits << 13;
  bits ^= bits >>> 17;
  bits ^= bits << 5;
  return (seed[0] = bits);
}

/** Maps the low 16 bits to a number from `low` up to `high`. */
function between(low: number, high: number, bits: number): number {
  return low + (((bits & 0xffff) * (high - low)) >>> 16);
}

/** A structure of a user's that owns objects in a pool. */
class Table {
  readonly pool: Pool;
  readonly slots: Float64Array;

  constructor(pool: Pool) {
    this.pool = pool;
    this.slots = Float64Array.from({ length: SLOTS }, (_, i) => pool.malloc(8 + ((i * 617) % 992)));
  }

  replace(slot: number, size: number): void {
    if (slot < 0 || slot >= this.slots.length) throw new RangeError(`there is no slot ${slot}`);
    this.pool.free(this.slots[slot] as Handle);
    this.slots[slot] = this.pool.malloc(size);
  }
}

/** The same work, where the loop reaches the pool only through a method of another object. */
export function larsonBehindMethod(arena: Arena, lane: number): Chunk {
  const table = new Table(Pool.attach(arena.buffer));
  const seed = Int32Array.of(12345 + lane);
  return (): number => {
    for (let i = 0; i < BATCH; i++) {
      const bits = nextRandom(seed);
      table.replace(((bits & 0xffff) * SLOTS) >>> 16, 8 + (((bits >>> 16) * 992) >>> 16));
    }
    return BATCH;
  };
}

export function batches(arena: Arena): Chunk {
  const allocator = open(arena);
  const slots = allocator.slots(BATCH);
  const allocateAll = (): void => {
    for (let i = 0; i < BATCH; i++) slots[i] = allocator.malloc(64);
  };
  return (): number => {
    allocateAll();
    for (let i = 0; i < BATCH; i++) allocator.free(slots[i]);
    return BATCH;
  };
}

export function producerConsumer(arena: Arena, lane: number): Chunk {
  const allocator = open(arena) as Allocator<number>;
  const { words, parcels } = arena;
  const content = new Uint8Array(64).fill(7);
  const produce = (): number => {
    const made = words[PRODUCED];
    if (made - Atomics.load(words, CONSUMED) >= PARCELS) return 0;
    for (let i = 0, at = (made % PARCELS) * PARCEL; i < PARCEL; i++) parcels[at + i] = allocator.put(content);
    Atomics.add(words, PRODUCED, 1);
    return 0;
  };
  const consume = (): number => {
    const taken = words[CONSUMED];
    if (taken === Atomics.load(words, PRODUCED)) return 0;
    for (let i = 0, at = (taken % PARCELS) * PARCEL; i < PARCEL; i++) allocator.free(parcels[at + i]);
    Atomics.add(words, CONSUMED, 1);
    return PARCEL;
  };
  return lane === 0 ? produce : consume;
}
