/**
 * Locks on single bytes of a file, of Linux's kind that belongs to an open file description. Each thread has a descriptor
 * of its own, so its locks last exactly as long as it does: they go for a zombie, stay for a stopped process, and are seen
 * from every PID namespace. The bytes are only names for the locks, and need not exist.
 */
import { Deadline } from '../platform/clock.js';
import { fs, systemError } from './descriptors.js';
import { Errno, loadLibc } from './libc.js';

export const enum LockType {
  Shared = 0,
  Exclusive = 1,
  None = 2,
}

/** Offsets in C's `struct flock`. */
const enum Flock {
  Type = 0,
  Start = 8,
  Length = 16,
  Pid = 24,
}

const F_OFD_GETLK = 36;
const F_OFD_SETLK = 37;

/**
 * Each thread that uses a file holds a shared lock on its process's byte of this range. Versions with different layouts
 * meet in one file through `list`, `remove` and `'replace'`, so these two ranges must never change.
 */
const USERS = 2n ** 60n;
/** A thread holds its process's byte of this range while it maps the file, or gives the mapping up. */
const MAPPERS = 2n ** 61n;

let processKey: bigint | undefined;

/** No two live processes have the same pair of PID namespace and process id. */
function ownProcessKey(): bigint {
  return (processKey ??= (fs().statSync('/proc/self/ns/pid', { bigint: true }).ino << 22n) | BigInt(process.pid));
}

export const userByte = (): bigint => USERS + ownProcessKey();
export const mapperByte = (): bigint => MAPPERS + ownProcessKey();

function call(descriptor: number, command: number, type: LockType, start: bigint, length: bigint): number {
  const { scratch, scratchAddress, fcntl } = loadLibc();
  scratch.setInt32(Flock.Type, type, true);
  scratch.setBigInt64(Flock.Start, start, true);
  scratch.setBigInt64(Flock.Length, length, true);
  scratch.setInt32(Flock.Pid, 0, true);
  return fcntl(descriptor, command, scratchAddress);
}

/** Returns false if another descriptor has a lock in the way. */
export function tryLock(descriptor: number, byte: bigint, type: LockType): boolean {
  if (call(descriptor, F_OFD_SETLK, type, byte, 1n) === 0) return true;
  const { errno } = loadLibc();
  if (errno === Errno.Again || errno === Errno.AccessDenied) return false;
  throw systemError('locking a file', errno);
}

/** A child process shares the descriptor between its fork and its exec, so closing alone would not end the locks at once. */
export function unlockAll(descriptor: number): void {
  call(descriptor, F_OFD_SETLK, LockType.None, 0n, 0n);
}

/** Whether another descriptor has a lock on any of these bytes. If the system does not answer, that counts as yes. */
export function isLockedByOthers(descriptor: number, start: bigint, length: bigint = 1n): boolean {
  const failed = call(descriptor, F_OFD_GETLK, LockType.Exclusive, start, length) !== 0;
  return failed || loadLibc().scratch.getInt16(Flock.Type, true) !== LockType.None;
}

/** The processes that have a thread attached to this file. */
export function countUsers(descriptor: number, start: bigint = USERS, end: bigint = MAPPERS): number {
  if (start >= end || !isLockedByOthers(descriptor, start, end - start)) return 0;
  // The system names any one of the locks, so the ranges on both sides of it are searched too.
  const found = loadLibc().scratch.getBigInt64(Flock.Start, true);
  const length = loadLibc().scratch.getBigInt64(Flock.Length, true);
  return 1 + countUsers(descriptor, start, found) + (length > 0n ? countUsers(descriptor, found + length, end) : 0);
}

/** Repeats `step` after short, random pauses until it returns true. Returns false if `ms` pass first. */
export function retryFor(ms: number, step: () => boolean): boolean {
  const deadline = new Deadline(ms);
  for (let longestMs = 0.2; !step(); longestMs = Math.min(2 * longestMs, 8)) {
    if (deadline.isPast) return false;
    deadline.timedWait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, Math.random() * longestMs);
  }
  return true;
}
