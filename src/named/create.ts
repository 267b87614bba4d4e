/**
 * Makes a name's file. It is built with no name and linked into place when it is whole, so nobody meets half of one, and a
 * process that is killed meanwhile leaves nothing behind.
 */
import { show, ZsmallocError } from '../errors.js';
import type { Image } from '../layout/header.js';
import { attempt } from '../platform/host.js';
import { fs, openDescriptor, pathOfDescriptor, systemError, withDescriptor } from './descriptors.js';
import { Errno, loadLibc } from './libc.js';
import { pathOf, type Place, replacementPathOf } from './names.js';

const O_TMPFILE = 0o20000000;
const AT_FDCWD = -100;
const AT_SYMLINK_FOLLOW = 0x400;
/** A signal makes the system undo the step that it interrupts, so the steps are small. */
const BYTES_PER_STEP = 2 ** 22;

/** The caller holds the name's lock. With `isReplacing`, the name never stops leading to a whole file. */
export function createFile(place: Place, { totalBytes, parts }: Image, isReplacing: boolean): void {
  const { O_RDWR, O_DIRECTORY } = fs().constants;
  attempt(() => fs().unlinkSync(replacementPathOf(place)));
  withDescriptor(openDescriptor(place.directory, O_RDWR | O_DIRECTORY | O_TMPFILE), (descriptor: number): void => {
    allocate(place, descriptor, totalBytes);
    for (const { at, bytes } of parts) fs().writeSync(descriptor, bytes, 0, bytes.length, at);
    const libc = loadLibc();
    const target = isReplacing ? replacementPathOf(place) : pathOf(place);
    const [from, to] = libc.strings(pathOfDescriptor(descriptor), target);
    if (libc.linkat(AT_FDCWD, from, AT_FDCWD, to, AT_SYMLINK_FOLLOW) !== 0) throw systemError(`linking ${target}`);
    if (isReplacing) fs().renameSync(target, pathOf(place));
  });
}

/** Takes all of the file's memory now. A tmpfs that ran out later would kill the process with SIGBUS. */
export function allocate(place: Place, descriptor: number, bytes: number): void {
  const missing = bytes - fs().fstatSync(descriptor).blocks * 512;
  if (missing <= 0) return;
  // Asking first spares other programs a file system that is full for a moment. One with no limit reports no blocks.
  const system = attempt(() => fs().statfsSync(place.directory));
  const free = system === undefined || system.blocks === 0 ? undefined : system.bavail * system.bsize;
  if (free !== undefined && free < missing) throw tooSmall(place, bytes, `has ${free} free`);
  for (let done = 0; done < bytes;) {
    const length = Math.min(BYTES_PER_STEP, bytes - done);
    const errno = loadLibc().posixFallocate(descriptor, BigInt(done), BigInt(length));
    if (errno === 0) done += length;
    else if (errno !== Errno.Interrupted)
      throw tooSmall(place, bytes, `gave ${systemError('fallocate', errno).message}`);
  }
}

function tooSmall({ name, directory }: Place, bytes: number, lack: string): ZsmallocError {
  const mib = Math.ceil(bytes / 2 ** 20);
  return new ZsmallocError(
    'ERR_ZS_OUT_OF_MEMORY',
    `${show(name)} needs ${bytes} bytes (${mib} MiB) in ${show(directory)}, which ${lack}. Make it smaller, or give that ` +
      `directory more: in Docker, --shm-size=${2 * mib}m also leaves room to replace it. "zsmalloc list" shows what is there.`,
  );
}
