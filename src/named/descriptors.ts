/**
 * File descriptors that the system closes when their thread ends, however it ends. The locks on them go at that moment.
 *
 * Node and Deno close what a worker has opened, once the worker has stopped. In Bun the C library is asked to close a descriptor
 * at the thread's exit. That request cannot be withdrawn, so such a descriptor is never closed early: it is pointed at
 * `/dev/null`, and used again.
 */
import { attempt, builtin } from '../platform/host.js';
import { loadLibc } from './libc.js';

const F_DUPFD_CLOEXEC = 1030;
const O_CLOEXEC = 0o2000000;

let nullDescriptor: number | undefined;
const unused: number[] = [];

/** Named memory exists only where there is this module. */
export function fs(): typeof import('node:fs') {
  return builtin('fs') as typeof import('node:fs');
}

/** A path that leads to a descriptor's file, even if that has no name. Opening it gives a separate set of locks. */
export function pathOfDescriptor(descriptor: number | string): string {
  return `/proc/self/fd/${descriptor}`;
}

/** As `fs.openSync`. A program that this process starts does not inherit the descriptor. */
export function openDescriptor(path: string, flags: number): number {
  if (process.versions.bun === undefined) return fs().openSync(path, flags, 0o600);
  nullDescriptor ??= withOpened('/dev/null', fs().constants.O_RDONLY, copyUntilExit);
  return withOpened(path, flags, (opened: number): number => {
    const reused = unused.pop();
    return reused === undefined ? copyUntilExit(opened) : loadLibc().dup3(opened, reused, O_CLOEXEC);
  });
}

export function closeDescriptor(descriptor: number): void {
  if (nullDescriptor === undefined) return fs().closeSync(descriptor);
  loadLibc().dup3(nullDescriptor, descriptor, O_CLOEXEC);
  unused.push(descriptor);
}

/** Runs `use` with a descriptor, which is closed afterwards. */
export function withDescriptor<T>(descriptor: number, use: (descriptor: number) => T): T {
  try {
    return use(descriptor);
  } finally {
    closeDescriptor(descriptor);
  }
}

function withOpened(path: string, flags: number, copy: (opened: number) => number): number {
  const opened = fs().openSync(path, flags, 0o600);
  try {
    const descriptor = copy(opened);
    if (descriptor < 0) throw systemError(`copying a descriptor of ${path}`);
    return descriptor;
  } finally {
    fs().closeSync(opened);
  }
}

function copyUntilExit(opened: number): number {
  const libc = loadLibc();
  const { ffi } = libc;
  const descriptor = libc.fcntl(opened, F_DUPFD_CLOEXEC, 0n);
  if (descriptor < 0) return descriptor;
  // Only glibc has this call. Without it, a terminated worker counts as alive until its process ends.
  attempt((): void => {
    type Call = (...args: bigint[]) => bigint | number;
    const close = BigInt(ffi.bind<Call>('dlsym', ['i64', 'i64'], 'i64')(0n, libc.strings('close')[0]));
    const atThreadExit = ffi.bind<Call>('__cxa_thread_atexit_impl', ['i64', 'i64', 'i64'], 'i32');
    if (close !== 0n) atThreadExit(close, BigInt(descriptor), close);
  });
  return descriptor;
}

/** An error like those of `fs`, for a call of the C library that has just failed. */
export function systemError(doing: string, errno: number = loadLibc().errno): Error {
  const names = Object.entries(builtin('os')?.constants.errno ?? {});
  const code = names.find(([, number]) => number === errno)?.[0] ?? `error ${errno}`;
  return Object.assign(new Error(`${code} in ${doing}`), { code });
}
