/**
 * Tells Linux that part of a buffer is not needed, by `madvise(MADV_DONTNEED)`. It then reads as zeros, and takes no
 * memory until it is written. Native code is reached at run time only, so a bundler sees nothing to resolve.
 */
import { ZsmallocError } from '../errors.js';
import { attempt, builtin, isNode } from './host.js';

export interface Discarder {
  /** The system's. */
  readonly pageSize: number;
  /** Discards the system's pages that lie wholly in this range of the buffer, and returns their bytes. */
  discard(start: number, length: number): number;
}

interface Libc {
  madvise(address: bigint, length: bigint, advice: number): number;
  getpagesize(): number;
  addressOf(view: Uint8Array): bigint;
}

type Calls = Omit<Libc, 'addressOf'>;

const LIBC = 'libc.so.6';
const MADV_DONTNEED = 4;

/** The two calls, as an FFI wants them described that has these names for the parameters and the result. */
function signatures(parameters: string, result: string): object {
  return {
    madvise: { [parameters]: ['u64', 'u64', 'i32'], [result]: 'i32' },
    getpagesize: { [parameters]: [], [result]: 'i32' },
  };
}

function moduleOf<T>(name: string): T {
  return process.getBuiltinModule(name) as T;
}

function fromBun(): Libc {
  const ffi = moduleOf<{ dlopen(name: string, calls: object): { symbols: Calls }; ptr(view: Uint8Array): number }>(
    'bun:ffi',
  );
  return { ...ffi.dlopen(LIBC, signatures('args', 'returns')).symbols, addressOf: (view) => BigInt(ffi.ptr(view)) };
}

interface DenoFfi {
  dlopen(name: string, calls: object): { symbols: Calls };
  UnsafePointer: { of(view: Uint8Array): unknown; value(pointer: unknown): bigint };
  permissions: { querySync(query: object): { state: string } };
}

function fromDeno(): Libc | undefined {
  const { Deno } = globalThis as unknown as { Deno: DenoFfi };
  // It would otherwise ask its user.
  if (Deno.permissions.querySync({ name: 'ffi' }).state !== 'granted') return undefined;
  const { madvise, getpagesize } = Deno.dlopen(LIBC, signatures('parameters', 'result')).symbols;
  return { madvise, getpagesize, addressOf: (view) => BigInt(Deno.UnsafePointer.value(Deno.UnsafePointer.of(view))) };
}

function fromNode(): Libc {
  const ffi = moduleOf<{
    dlopen(name: string, calls: object): { functions: Calls };
    getRawPointer(view: Uint8Array): bigint;
  }>('node:ffi');
  const { madvise, getpagesize } = ffi.dlopen(LIBC, signatures('arguments', 'return')).functions;
  return { madvise, getpagesize, addressOf: (view) => ffi.getRawPointer(view) };
}

function fromKoffi(path: string): Libc {
  const koffi = builtin('module')?.createRequire(path)(path) as {
    load(name: string): { func<T>(declaration: string): T };
  };
  const libc = koffi.load(LIBC);
  // It returns its first argument.
  const memset = libc.func<(view: Uint8Array, byte: 0, length: 0) => number | bigint>(
    'uintptr_t memset(void *, int, size_t)',
  );
  return {
    madvise: libc.func('int madvise(uintptr_t, size_t, int)'),
    getpagesize: libc.func('int getpagesize()'),
    addressOf: (view) => BigInt(memset(view, 0, 0)),
  };
}

/** Where koffi is, as seen from this module or from the application. A worker that runs a script could not tell. */
export function findKoffi(moduleUrl: string | undefined): string | undefined {
  if (!isNode()) return undefined;
  const from = (base: string | undefined): string | undefined =>
    attempt(() =>
      builtin('module')
        ?.createRequire(base as string)
        .resolve('koffi'),
    );
  return from(moduleUrl) ?? from(process.argv[1]);
}

function discarderOf(libc: Libc, buffer: SharedArrayBuffer): Discarder {
  const pageSize = libc.getpagesize();
  const base = libc.addressOf(new Uint8Array(buffer, 0, 1));
  const skew = Number(base % BigInt(pageSize));
  return {
    pageSize,
    discard(start: number, length: number): number {
      const from = Math.ceil((start + skew) / pageSize) * pageSize - skew;
      const to = Math.floor((Math.min(start + length, buffer.byteLength) + skew) / pageSize) * pageSize - skew;
      return to > from && libc.madvise(base + BigInt(from), BigInt(to - from), MADV_DONTNEED) === 0 ? to - from : 0;
    },
  };
}

/** The control: on a buffer of its own, the call must zero what it says, and nothing outside its range. */
function works(libc: Libc): boolean {
  const size = libc.getpagesize();
  const probe = new Uint8Array(new SharedArrayBuffer(5 * size)).fill(1);
  const bytes = discarderOf(libc, probe.buffer).discard(size, 3 * size);
  const [first, last] = [probe.indexOf(0), probe.lastIndexOf(0)];
  return bytes > 0 && last + 1 - first === bytes && first >= size && last < 4 * size;
}

/** Returns `undefined` on a platform with no means, and throws where only koffi is missing. */
export function openDiscarder(buffer: SharedArrayBuffer, koffiPath: string | undefined): Discarder | undefined {
  if (builtin('fs') === undefined || process.platform !== 'linux') return undefined;
  let cause: unknown;
  const fromInstalled = (): Libc | undefined => {
    try {
      return koffiPath === undefined ? undefined : fromKoffi(koffiPath);
    } catch (error) {
      return void (cause = error);
    }
  };
  // Node's own comes second, because it prints a warning.
  const libc = isNode() ? (fromInstalled() ?? attempt(fromNode)) : attempt(process.versions.bun ? fromBun : fromDeno);
  if (libc !== undefined) return works(libc) ? discarderOf(libc, buffer) : undefined;
  if (!isNode()) return undefined;
  const failure = cause instanceof Error ? ` It is installed, but failed to load: ${cause.message}` : '';
  throw new ZsmallocError(
    'ERR_ZS_UNSUPPORTED',
    `releaseMemory needs the package koffi in this version of Node. Run "npm install koffi", or leave the option out.${failure}`,
  );
}
