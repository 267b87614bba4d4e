/**
 * A file's one mapping in this process, which all of its threads share. A terminated worker unmaps nothing, so a mapping
 * for each thread would leak. Threads have no JavaScript state in common, so they find it in `/proc/self/maps`.
 *
 * Nothing is ever unmapped, because a view may outlive its pool and must not crash the process. The last thread to leave
 * puts private pages over the range, which lets go of the file.
 */
import { show, ZsmallocError } from '../errors.js';
import { fs, openDescriptor, pathOfDescriptor, systemError, withDescriptor } from './descriptors.js';
import { isLockedByOthers, LockType, mapperByte, retryFor, tryLock, userByte } from './file-locks.js';
import type { FileId, Usable } from './inspect.js';
import { loadLibc } from './libc.js';

const READ_WRITE = 3;
const MFD_CLOEXEC = 1;

const enum Mmap {
  Shared = 0x1,
  Private = 0x2,
  Fixed = 0x10,
  Anonymous = 0x20,
  NoReserve = 0x4000,
}

/** Another thread of this process holds the lock only for a few system calls. */
const MAPPER_TIMEOUT_MS = 10_000;

/** Node 20 and Bun end the process if they are asked for an `ArrayBuffer` of 4 GiB or more. */
export function assertMappable(name: string, bytes: number): void {
  const isLimited = process.versions.bun !== undefined || Number.parseInt(process.versions.node) < 22;
  if (!isLimited || bytes < 2 ** 32) return;
  throw new ZsmallocError(
    'ERR_ZS_UNSUPPORTED',
    `${show(name)} takes ${bytes} bytes, and this runtime can map less than 4 GiB. Make it smaller, or use Node 22 or later.`,
  );
}

/** Counts this thread as a user of the file until `descriptor` is closed, and returns the mapping's address. */
export function acquireMapping(descriptor: number, { id, bytes }: Usable): bigint {
  if (!lockMapping(descriptor))
    throw new ZsmallocError('ERR_ZS_LOCK_TIMEOUT', 'Another thread of this process did not finish mapping. Try again.');
  try {
    tryLock(descriptor, userByte(), LockType.Shared);
    const { mapped, vacated } = findRanges(id, bytes);
    if (mapped !== undefined) return mapped;
    // A mapping keeps its descriptor's locks alive, so it gets one that has none.
    return withDescriptor(openDescriptor(pathOfDescriptor(descriptor), fs().constants.O_RDWR), (plain): bigint => {
      const flags = vacated === undefined ? Mmap.Shared : Mmap.Shared | Mmap.Fixed;
      const address = BigInt(loadLibc().mmap(vacated ?? 0n, BigInt(bytes), READ_WRITE, flags, plain, 0n));
      if (address === -1n) throw systemError(`mapping ${bytes} bytes`);
      return address;
    });
  } finally {
    tryLock(descriptor, mapperByte(), LockType.None);
  }
}

/**
 * Lets go of the file, unless another thread of this process uses it. The caller then unlocks and closes `descriptor`.
 * `views` keep their bytes, since a consumer's function may still be reading one.
 */
export function releaseMapping(
  descriptor: number,
  { id, bytes }: Usable,
  address: bigint,
  isLinked: boolean,
  views: readonly Uint8Array[],
): void {
  if (!lockMapping(descriptor) || isLockedByOthers(descriptor, userByte())) return;
  const libc = loadLibc();
  const contents = views.map((view) => view.slice());
  // While the file has a name it may be opened again. Its range then gets a label, so that it is found and used again.
  const label = isLinked ? libc.memfdCreate(libc.strings(labelOf(id))[0], MFD_CLOEXEC) : -1;
  const hasLabel = label >= 0 && libc.ftruncate(label, BigInt(bytes)) === 0;
  const flags = Mmap.Private | Mmap.Fixed | Mmap.NoReserve | (hasLabel ? 0 : Mmap.Anonymous);
  const result = libc.mmap(address, BigInt(bytes), READ_WRITE, flags, hasLabel ? label : -1, 0n);
  if (label >= 0) libc.close(label);
  if (BigInt(result) === address) views.forEach((view, i) => view.set(contents[i]));
}

function lockMapping(descriptor: number): boolean {
  return retryFor(MAPPER_TIMEOUT_MS, () => tryLock(descriptor, mapperByte(), LockType.Exclusive));
}

function labelOf({ device, inode, pool }: FileId): string {
  return `zsmalloc-${device}-${inode}-${pool}`;
}

/** Where this process has the file mapped, or else where it had. A mapped file's inode number cannot be used again. */
function findRanges(id: FileId, bytes: number): { mapped?: bigint; vacated?: bigint } {
  const major = ((id.device >> 8n) & 0xfffn) | ((id.device >> 32n) & ~0xfffn);
  const minor = (id.device & 0xffn) | ((id.device >> 12n) & 0xffffff00n);
  const hex = (number: bigint): string => number.toString(16).padStart(2, '0');
  const maps = fs().readFileSync('/proc/self/maps', 'latin1');
  const find = (rest: string): bigint | undefined => {
    const [, start, end] = new RegExp(`^([0-9a-f]+)-([0-9a-f]+) ${rest}`, 'm').exec(maps) ?? [];
    return start !== undefined && BigInt(`0x${end}`) - BigInt(`0x${start}`) >= bytes ? BigInt(`0x${start}`) : undefined;
  };
  return {
    mapped: find(`rw-s 0+ ${hex(major)}:${hex(minor)} ${id.inode} `),
    vacated: find(`rw-p 0+ \\S+ \\d+ +/memfd:${labelOf(id)} `),
  };
}
