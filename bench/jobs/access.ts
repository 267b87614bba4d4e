import { Pool } from 'zsmalloc';

export const CALLS: number = 5000;

/** Keeps the views from being optimized away. */
export let lastView: Uint8Array | undefined;

const pool = Pool.create({ capacity: 2 ** 24 });
const handle = pool.calloc(1024);
const shared = new Uint8Array(new SharedArrayBuffer(8192));
const unshared = new Uint8Array(8192);
const aligned = new Uint8Array(1024);
const misaligned = new Uint8Array(1028).subarray(4);

/** Each has a loop of its own, which V8 compiles apart from the others. */
export const ACCESSES: Record<string, () => void> = {
  memcpy(): void {
    for (let i = 0; i < CALLS; i++) unshared.set(aligned, 1024);
  },
  'set on shared memory'(): void {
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

/** About the same bytes in each turn of a loop, whatever the size. */
export function callsFor(size: number): number {
  return Math.ceil(2 ** 22 / size);
}

const largePool = Pool.create({ capacity: 2 ** 26, maxObjectSize: 2 ** 21 });

export const MEMCPY: string = 'memcpy in private memory';

/** Loops that move `size` bytes. V8's `set` is a `memcpy` when neither side is shared. */
export function copiesOf(size: number): Record<string, () => void> {
  const calls = callsFor(size);
  // Two separate arrays may start 16 bytes apart within a page. On Zen 3 that makes `memcpy` ten times as slow.
  const apart = Math.ceil(size / 4096) * 4096 + 2048;
  const both = new Uint8Array(apart + size).fill(7);
  const [bytes, target] = [both.subarray(0, size), both.subarray(apart)];
  const odd = new Uint8Array(size + 3).fill(7).subarray(3);
  const stored = largePool.put(bytes);
  const putting = (source: Uint8Array) => (): void => {
    for (let i = 0; i < calls; i++) largePool.free(largePool.put(source));
  };
  const reading = (into: Uint8Array) => (): void => {
    for (let i = 0; i < calls; i++) largePool.readInto(stored, into);
  };
  return {
    [MEMCPY](): void {
      for (let i = 0; i < calls; i++) target.set(bytes);
    },
    'zsmalloc put and free': putting(bytes),
    'zsmalloc put and free, misaligned': putting(odd),
    'zsmalloc readInto': reading(target),
    'zsmalloc readInto, misaligned': reading(odd),
  };
}

/** Keeps the strings from being optimized away. */
export let lastString: string | undefined;

/** Loops that encode and decode a string, whose UTF-8 is `utf8`. */
export function stringsOf(utf8: Buffer): Record<string, () => void> {
  const calls = callsFor(utf8.length);
  const text = utf8.toString();
  const stored = largePool.put(text);
  return {
    'Buffer#write'(): void {
      for (let i = 0; i < calls; i++) utf8.write(text);
    },
    'zsmalloc put and free'(): void {
      for (let i = 0; i < calls; i++) largePool.free(largePool.put(text));
    },
    'Buffer#toString'(): void {
      for (let i = 0; i < calls; i++) lastString = utf8.toString();
    },
    'zsmalloc readString'(): void {
      for (let i = 0; i < calls; i++) lastString = largePool.readString(stored);
    },
  };
}
