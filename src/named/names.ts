/** A name's file in its directory: where it lies, and the lock under which it is made, replaced and removed. */
import { invalidArgument, show, ZsmallocError } from '../errors.js';
import { attempt, builtin, failureOf } from '../platform/host.js';
import { fs, openDescriptor, withDescriptor } from './descriptors.js';
import { isLockedByOthers, LockType, retryFor, tryLock, unlockAll } from './file-locks.js';

export const DEFAULT_DIRECTORY: string = '/dev/shm';
const PREFIX = 'zsmalloc.';
const NAME = /^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$/;
const LONGEST_DIRECTORY = 1000;

export interface Place {
  readonly name: string;
  /** An absolute path, so that it means the same after the working directory has changed. */
  readonly directory: string;
}

export function toDirectory(directory: unknown = DEFAULT_DIRECTORY): string {
  if (typeof directory === 'string' && /^[^\0]+$/.test(directory) && directory.length <= LONGEST_DIRECTORY)
    return builtin('path')?.resolve(directory) ?? directory;
  throw invalidArgument('directory', 'the path of a directory', directory);
}

export function toPlace(name: unknown, directory: unknown): Place {
  if (typeof name === 'string' && NAME.test(name)) return { name, directory: toDirectory(directory) };
  throw invalidArgument('name', '1 to 128 of A-Z a-z 0-9 . _ -, starting with a letter or a digit', name);
}

export function pathOf({ directory, name }: Place): string {
  return `${directory}/${PREFIX}${name}`;
}

/** A new file has this path for a moment, on its way to replacing the old. No valid name has a tilde. */
export function replacementPathOf(place: Place): string {
  return `${pathOf(place)}~new`;
}

export function namesIn(directory: string): string[] {
  const files = fs().readdirSync(directory);
  const names = files.filter((file) => file.startsWith(PREFIX)).map((file) => file.slice(PREFIX.length));
  return names.filter((name) => NAME.test(name)).toSorted();
}

/** Removes the name, and what a process that died in replacing it has left. The caller holds the name's lock. */
export function unlinkName(place: Place): void {
  attempt(() => fs().unlinkSync(replacementPathOf(place)));
  // Only an operator's `rm` can have removed it meanwhile, and then there is nothing left to do.
  if (failureOf(() => fs().lstatSync(pathOf(place))) !== 'ENOENT') fs().unlinkSync(pathOf(place));
}

/**
 * Runs `body` while no other thread of any process may change what the name leads to.
 *
 * The lock is a byte of the directory, so it needs no file, and a killed holder leaves nothing behind. A directory can
 * only have shared locks. So a thread takes one and then looks for others, and of two that meet both may step back.
 */
export function withNameLock<T>(place: Place, timeoutMs: number, body: () => T): T {
  const { O_RDONLY, O_DIRECTORY } = fs().constants;
  const byte = [...place.name].reduce((hash, letter) => (hash * 131n + BigInt(letter.charCodeAt(0))) % 2n ** 61n, 0n);
  return withDescriptor(openDescriptor(place.directory, O_RDONLY | O_DIRECTORY), (directory: number): T => {
    const take = (): boolean => {
      if (isLockedByOthers(directory, byte) || !tryLock(directory, byte, LockType.Shared)) return false;
      if (!isLockedByOthers(directory, byte)) return true;
      unlockAll(directory);
      return false;
    };
    if (!retryFor(timeoutMs, take)) {
      throw new ZsmallocError(
        'ERR_ZS_LOCK_TIMEOUT',
        `Waited ${timeoutMs} ms for another process that is making or removing ${show(place.name)}. It may be stopped. Try again.`,
      );
    }
    try {
      return body();
    } finally {
      unlockAll(directory);
    }
  });
}
