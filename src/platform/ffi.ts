/**
 * Calls Linux's C library through the runtime's foreign function interface (FFI), or through the package koffi. Native
 * code is reached at run time only, so a bundler sees nothing to resolve.
 */
import { printable, ZsmallocError } from '../errors.js';
import { attempt, builtin, isNode } from './host.js';

/** An `i32` is a number in JavaScript. An `i64`, which also serves for a pointer, is a bigint. */
export type NativeType = 'i32' | 'i64';

export interface Ffi {
  /** Looks up a function of the C library. Koffi returns a small `i64` as a number. */
  bind<F>(name: string, parameters: readonly NativeType[], result: NativeType): F;
  /** The address of bytes that the engine never moves, such as those of a `SharedArrayBuffer`. */
  addressOf(view: Uint8Array): bigint;
  /** Shows memory that the engine does not own as an `ArrayBuffer`, with no copy. A message cannot transfer it. */
  wrap(address: bigint, length: number): ArrayBuffer;
}

const LIBC = 'libc.so.6';

type Functions = Record<string, unknown>;

function moduleOf<T>(name: string): T {
  return process.getBuiltinModule(name) as T;
}

function untransferable(buffer: ArrayBuffer): ArrayBuffer {
  attempt(() => builtin('worker_threads')?.markAsUntransferable(buffer));
  return buffer;
}

function fromBun(): Ffi {
  const ffi = moduleOf<{
    dlopen(library: string, calls: object): { symbols: Functions };
    ptr(view: Uint8Array): number;
    toArrayBuffer(address: number, offset: number, length: number): ArrayBuffer;
  }>('bun:ffi');
  return {
    bind: <F>(name: string, args: readonly NativeType[], returns: NativeType): F =>
      ffi.dlopen(LIBC, { [name]: { args, returns } }).symbols[name] as F,
    addressOf: (view) => BigInt(ffi.ptr(view)),
    wrap: (address, length) => untransferable(ffi.toArrayBuffer(Number(address), 0, length)),
  };
}

interface DenoFfi {
  dlopen(library: string, calls: object): { symbols: Functions };
  UnsafePointer: { of(view: Uint8Array): unknown; value(pointer: unknown): bigint; create(address: bigint): unknown };
  UnsafePointerView: { getArrayBuffer(pointer: unknown, length: number): ArrayBuffer };
  permissions: { querySync(query: object): { state: string } };
}

function fromDeno(): Ffi | undefined {
  const { Deno } = globalThis as unknown as { Deno: DenoFfi };
  // Deno would otherwise stop and ask its user for the permission.
  if (Deno.permissions.querySync({ name: 'ffi' }).state !== 'granted') return undefined;
  return {
    bind: <F>(name: string, parameters: readonly NativeType[], result: NativeType): F =>
      Deno.dlopen(LIBC, { [name]: { parameters, result } }).symbols[name] as F,
    addressOf: (view) => BigInt(Deno.UnsafePointer.value(Deno.UnsafePointer.of(view))),
    wrap: (address, length) =>
      untransferable(Deno.UnsafePointerView.getArrayBuffer(Deno.UnsafePointer.create(address), length)),
  };
}

/** A library object is kept for good, because Node closes one that is collected. */
const nodeLibraries: unknown[] = [];

function fromNode(): Ffi | undefined {
  const ffi = moduleOf<
    | {
        dlopen(library: string, calls: object): { functions: Functions };
        getRawPointer(view: Uint8Array): bigint;
        toArrayBuffer(address: bigint, length: number, copy: boolean): ArrayBuffer;
      }
    | undefined
  >('node:ffi');
  if (ffi === undefined) return undefined;
  // This throws at once where the permission model forbids FFI.
  nodeLibraries.push(ffi.dlopen(LIBC, {}));
  return {
    bind<F>(name: string, parameters: readonly NativeType[], result: NativeType): F {
      const library = ffi.dlopen(LIBC, { [name]: { arguments: parameters, return: result } });
      nodeLibraries.push(library);
      return library.functions[name] as F;
    },
    addressOf: (view) => ffi.getRawPointer(view),
    wrap: (address, length) => untransferable(ffi.toArrayBuffer(address, length, false)),
  };
}

/** This uses only what koffi 2 and koffi 3 have in common. */
function fromKoffi(path: string): Ffi {
  const koffi = builtin('module')?.createRequire(path)(path) as {
    load(library: string): { func<F>(name: string, result: string, parameters: readonly string[]): F };
    view(pointer: unknown, length: number): ArrayBuffer;
  };
  const libc = koffi.load(LIBC);
  const nameOf = (type: NativeType): string => (type === 'i32' ? 'int32_t' : 'int64_t');
  // With a length of 0, memset only returns its first argument, which turns a pointer into an integer and back.
  type Identity<From, To> = (from: From, byte: 0, length: 0) => To;
  const toInteger = libc.func<Identity<Uint8Array, number | bigint>>('memset', 'uintptr_t', [
    'void *',
    'int',
    'size_t',
  ]);
  const toPointer = libc.func<Identity<bigint, unknown>>('memset', 'void *', ['uintptr_t', 'int', 'size_t']);
  return {
    bind: (name, parameters, result) => libc.func(name, nameOf(result), parameters.map(nameOf)),
    addressOf: (view) => BigInt(toInteger(view, 0, 0)),
    // Node has made this untransferable already, and marking it again would end the process as the thread ends.
    wrap: (address, length) => koffi.view(toPointer(address, 0, 0), length),
  };
}

/** Finds koffi from this module, from the CommonJS bundle that holds it, or from the application's main file. */
export function findKoffi(): string | undefined {
  if (!isNode()) return undefined;
  const from = (base: () => string | undefined): string | undefined =>
    attempt(() =>
      builtin('module')
        ?.createRequire(base() as string)
        .resolve('koffi'),
    );
  return (
    from(() => import.meta.url) ??
    from(() => __filename) ??
    from(() => process.argv[1]) ??
    from(() => builtin('fs')?.realpathSync(process.argv[1]))
  );
}

/**
 * Returns `undefined` on a platform with no FFI. It throws, naming `feature`, where the user can do something about it:
 * install koffi, or give Node a flag.
 *
 * Koffi comes first, because Node's own FFI prints a warning. But koffi ends the whole process if its thread is terminated
 * while it loads, binds or wraps. So where `mayBeTerminated`, Node's own comes first.
 */
export function loadFfi(
  feature: string,
  koffiPath: string | undefined,
  mayBeTerminated: boolean = false,
): Ffi | undefined {
  if (builtin('fs') === undefined || process.platform !== 'linux') return undefined;
  if (!isNode()) return attempt(process.versions.bun ? fromBun : fromDeno);
  let cause: unknown;
  const tryLoading = (load: () => Ffi | undefined): Ffi | undefined => {
    try {
      return load();
    } catch (error) {
      return void (cause ??= error);
    }
  };
  const koffi = (): Ffi | undefined => (koffiPath === undefined ? undefined : fromKoffi(koffiPath));
  const [first, second] = mayBeTerminated ? [fromNode, koffi] : [koffi, fromNode];
  const ffi = tryLoading(first) ?? tryLoading(second);
  if (ffi !== undefined) return ffi;
  const failure = cause instanceof Error ? ` Loading failed: ${printable(cause.message)}` : '';
  throw new ZsmallocError('ERR_ZS_UNSUPPORTED', `${feature} needs ${whatIsMissing()}.${failure}`);
}

function whatIsMissing(): string {
  if (process.permission === undefined) return 'the package koffi here. Run "npm install koffi"';
  const withKoffi = '--allow-addons, and --allow-fs-read for the package koffi ("npm install koffi")';
  const flags = process.allowedNodeEnvironmentFlags.has('--allow-ffi') ? `--allow-ffi; or ${withKoffi}` : withKoffi;
  return `native code, which Node's permission model forbids. Start Node with ${flags}`;
}
