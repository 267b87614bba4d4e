/** The calls of Linux's C library that named memory needs. They are loaded at a thread's first use. */
import { ZsmallocError } from '../errors.js';
import { type Ffi, findKoffi, loadFfi } from '../platform/ffi.js';
import { builtin } from '../platform/host.js';

export const enum Errno {
  Interrupted = 4,
  Again = 11,
  AccessDenied = 13,
  TimedOut = 110,
}

/** A 64-bit result, which koffi gives as a number when it is small. */
type Wide = number | bigint;

/** The number of the system call `futex`, which has no function of its own. */
const FUTEX_CALLS: Record<string, bigint | undefined> = { x64: 202n, arm64: 98n };
const SCRATCH_BYTES = 8192;

export class Libc {
  readonly ffi: Ffi;
  /** Where koffi was found, for a worker that could not find it by itself. */
  readonly koffiPath: string | undefined;
  /** Memory at a fixed address, in which a call's structures and strings are laid out. */
  readonly scratch: DataView = new DataView(new SharedArrayBuffer(SCRATCH_BYTES));
  readonly scratchAddress: bigint;
  readonly futexCall: bigint;
  readonly #errno: Int32Array;

  readonly fcntl: (descriptor: number, command: number, argument: bigint) => number;
  readonly mmap: (at: bigint, length: bigint, access: number, flags: number, descriptor: number, offset: 0n) => Wide;
  readonly pwrite: (descriptor: number, source: bigint, length: bigint, offset: bigint) => Wide;
  readonly linkat: (fromFolder: number, from: bigint, toFolder: number, to: bigint, flags: number) => number;
  readonly syscall: (call: bigint, address: bigint, operation: bigint, value: bigint, timeout: bigint) => Wide;
  /** Unlike the others, this returns the error's number. */
  readonly posixFallocate: (descriptor: number, offset: bigint, length: bigint) => number;
  readonly memfdCreate: (name: bigint, flags: number) => number;
  readonly ftruncate: (descriptor: number, length: bigint) => number;
  readonly dup3: (from: number, to: number, flags: number) => number;
  readonly close: (descriptor: number) => number;

  constructor(ffi: Ffi, koffiPath: string | undefined, futexCall: bigint) {
    this.ffi = ffi;
    this.koffiPath = koffiPath;
    this.futexCall = futexCall;
    this.scratchAddress = ffi.addressOf(new Uint8Array(this.scratch.buffer));
    this.#errno = new Int32Array(ffi.wrap(BigInt(ffi.bind<() => Wide>('__errno_location', [], 'i64')()), 4));
    this.fcntl = ffi.bind('fcntl', ['i32', 'i32', 'i64'], 'i32');
    this.mmap = ffi.bind('mmap', ['i64', 'i64', 'i32', 'i32', 'i32', 'i64'], 'i64');
    this.pwrite = ffi.bind('pwrite', ['i32', 'i64', 'i64', 'i64'], 'i64');
    this.linkat = ffi.bind('linkat', ['i32', 'i64', 'i32', 'i64', 'i32'], 'i32');
    this.syscall = ffi.bind('syscall', ['i64', 'i64', 'i64', 'i64', 'i64'], 'i64');
    this.posixFallocate = ffi.bind('posix_fallocate', ['i32', 'i64', 'i64'], 'i32');
    this.memfdCreate = ffi.bind('memfd_create', ['i64', 'i32'], 'i32');
    this.ftruncate = ffi.bind('ftruncate', ['i32', 'i64'], 'i32');
    this.dup3 = ffi.bind('dup3', ['i32', 'i32', 'i32'], 'i32');
    this.close = ffi.bind('close', ['i32'], 'i32');
  }

  /** Why this thread's last call failed. Read it straight after that call. */
  get errno(): number {
    return this.#errno[0];
  }

  /** Lays out C strings in the scratch memory, and returns their addresses. They last until the next call. */
  strings(...texts: string[]): bigint[] {
    const bytes = new Uint8Array(this.scratch.buffer);
    let end = 0;
    return texts.map((text: string): bigint => {
      const start = end;
      const encoded = new TextEncoder().encode(`${text}\0`);
      bytes.set(encoded, start);
      end += encoded.length;
      return this.scratchAddress + BigInt(start);
    });
  }
}

let loaded: Libc | undefined;

/** Throws `ERR_ZS_UNSUPPORTED` where there is no means. `knownKoffi` is where another thread has found koffi. */
export function loadLibc(knownKoffi?: string): Libc {
  if (loaded !== undefined) return loaded;
  const koffiPath = findKoffi() ?? knownKoffi;
  const ffi = loadFfi('Memory that is opened by name', koffiPath, !builtin('worker_threads')?.isMainThread);
  const futexCall = ffi && FUTEX_CALLS[process.arch];
  if (ffi !== undefined && futexCall !== undefined) return (loaded = new Libc(ffi, koffiPath, futexCall));
  throw new ZsmallocError(
    'ERR_ZS_UNSUPPORTED',
    'Memory that is opened by name needs Linux on x86-64 or ARM64, and in Deno --allow-all. Elsewhere use create(), which ' +
      'serves the threads of one process, or run in a Linux container or in WSL 2.',
  );
}
