/**
 * One thread's hold on a named file: its descriptor, its view of the mapping, and the lock that shows it to be alive.
 * Process and thread ids prove nothing here, since containers use them again, so that lock is the only proof of death.
 */
import { show, ZsmallocError } from '../errors.js';
import { badBuffer } from '../layout/header.js';
import { Header } from '../layout/words.js';
import { wakers } from '../platform/clock.js';
import { type DeathProof, type Evidence, type Identity, Liveness, ownIdentity } from '../platform/death-proof.js';
import { attempt } from '../platform/host.js';
import { allocate } from './create.js';
import { closeDescriptor, fs, openDescriptor, pathOfDescriptor, withDescriptor } from './descriptors.js';
import { withCodes } from './failures.js';
import { isLockedByOthers, LockType, tryLock, unlockAll } from './file-locks.js';
import { type FileId, inspect, type Usable } from './inspect.js';
import { loadLibc } from './libc.js';
import { createLocator, detailsOf, idOfLocator, keyOfId } from './locator.js';
import { acquireMapping, assertMappable, releaseMapping } from './mapping.js';
import { pathOf, type Place, unlinkName, withNameLock } from './names.js';
import { FileWaker } from './wake-ups.js';

/** This thread's connections, by file. They last until they are closed, even if nobody refers to them. */
const connections = new Map<string, Connection>();
/** What this thread has wrapped, kept while the file has a name, since a thread must not be terminated inside koffi's `wrap`. */
const memories = new Map<string, { readonly address: bigint; readonly memory: ArrayBuffer }>();
const connectionsByMemory = new WeakMap<ArrayBufferLike, Connection>();

/** Returns `undefined` for memory that has no name. */
export function connectionOf(memory: ArrayBufferLike): Connection | undefined {
  return connectionsByMemory.get(memory);
}

export class Connection implements DeathProof {
  readonly header: Int32Array;
  readonly locator: SharedArrayBuffer;
  readonly identity: Identity;
  readonly #place: Place;
  readonly #file: Usable;
  readonly #descriptor: number;
  readonly #address: bigint;
  readonly #waker: FileWaker;
  #isClosed: boolean = false;

  /** It takes over `descriptor`, unless it throws. */
  constructor(place: Place, file: Usable, descriptor: number) {
    const { ffi, koffiPath } = loadLibc();
    this.#place = place;
    this.#file = file;
    this.#descriptor = descriptor;
    this.#address = acquireMapping(descriptor, file);
    const known = memories.get(keyOfId(file.id));
    const memory = known?.address === this.#address ? known.memory : ffi.wrap(this.#address, file.bytes);
    memories.set(keyOfId(file.id), { address: this.#address, memory });
    this.header = new Int32Array(memory, 0, Header.Words);
    this.locator = createLocator(file.id, { ...place, koffiPath });
    this.#waker = new FileWaker(this.#address, descriptor);
    wakers.set(memory, this.#waker);
    // The fingerprint is the process's id, which only goes into messages.
    this.identity = { ...ownIdentity(), livenessId: this.#lockOwnByte(), fingerprint: process.pid, epoch: 0 };
  }

  isProvenDead({ livenessId }: Evidence): boolean {
    // A descriptor does not see its own locks.
    if (this.#isClosed || livenessId === this.identity.livenessId) return false;
    if (isLockedByOthers(this.#descriptor, BigInt(livenessId))) return false;
    // If other code has closed this descriptor, its number may be another file's, on which nobody has a lock.
    return isFile(() => fs().fstatSync(this.#descriptor, { bigint: true }), this.#file.id);
  }

  /** Removes the name, unless it has been given to another file. Those who have the memory keep it. */
  unlink(): void {
    const place = this.#place;
    const isNamed = (): boolean => isFile(() => fs().lstatSync(pathOf(place), { bigint: true }), this.#file.id);
    if (!isNamed()) return;
    withCodes(place, () => withNameLock(place, this.#file.lockTimeoutMs, () => isNamed() && unlinkName(place)));
  }

  /** From here on other threads take this one for dead, and the memory may read as zeros, except for `views`. */
  close(views: readonly Uint8Array[] = []): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    connections.delete(keyOfId(this.#file.id));
    this.#waker.close();
    try {
      const isLinked = fs().fstatSync(this.#descriptor).nlink > 0;
      if (!isLinked) memories.delete(keyOfId(this.#file.id));
      releaseMapping(this.#descriptor, this.#file, this.#address, isLinked, views);
    } finally {
      unlockAll(this.#descriptor);
      closeDescriptor(this.#descriptor);
    }
  }

  /** The lock comes before the thread slot that names it, so no live thread is ever seen without its lock. */
  #lockOwnByte(): number {
    for (;;) {
      // A thread that dies after this only wastes a number.
      const byte = Liveness.FileLock | (Atomics.add(this.header, Header.LivenessIds, 1) & Liveness.NumberMask);
      if (tryLock(this.#descriptor, BigInt(byte), LockType.Exclusive)) return byte;
    }
  }
}

function isFile(stat: () => { dev: bigint; ino: bigint }, { device, inode }: FileId): boolean {
  const stats = attempt(stat);
  return stats?.dev === device && stats.ino === inode;
}

/** This thread's connection to a file that `inspect` has found usable through `inspected`. */
export function connectToFile(place: Place, file: Usable, inspected: number): Connection {
  const known = connections.get(keyOfId(file.id));
  if (known !== undefined) return known;
  assertMappable(place.name, file.bytes);
  // A copy of a file may have holes, which a full tmpfs could not fill later.
  allocate(place, inspected, file.bytes);
  const descriptor = openDescriptor(pathOfDescriptor(inspected), fs().constants.O_RDWR);
  try {
    const connection = new Connection(place, file, descriptor);
    connections.set(keyOfId(file.id), connection);
    connectionsByMemory.set(connection.header.buffer, connection);
    return connection;
  } catch (error) {
    closeDescriptor(descriptor);
    throw error;
  }
}

/** This thread's connection to the file of a `buffer`. If its name is gone, another thread's descriptor leads to it. */
export function connectToLocator(locator: SharedArrayBuffer): Connection {
  const id = idOfLocator(locator);
  const known = connections.get(keyOfId(id));
  if (known !== undefined) return known;
  const details = attempt(() => detailsOf(locator));
  if (details === undefined) throw badBuffer('the buffer is damaged');
  const place = { name: details.name, directory: details.directory };
  loadLibc(details.koffiPath);
  const connectThrough = (path: string): Connection | undefined => {
    if (!isFile(() => fs().statSync(path, { bigint: true }), id)) return undefined;
    const { O_RDWR, O_NONBLOCK } = fs().constants;
    const opened = openIfPresent(path, O_RDWR | O_NONBLOCK);
    if (opened === undefined) return undefined;
    return withDescriptor(opened, (descriptor: number): Connection | undefined => {
      // The path may have come to mean another file since the look above.
      if (!isFile(() => fs().fstatSync(descriptor, { bigint: true }), id)) return undefined;
      const file = inspect(descriptor, place.name);
      if (file.state === 'destroyed') return undefined;
      if (file.state !== 'usable') throw badBuffer(`the file of ${show(place.name)} ${file.reason}`);
      return file.id.pool === id.pool ? connectToFile(place, file, descriptor) : undefined;
    });
  };
  return withCodes(place, (): Connection => {
    let connection = connectThrough(pathOf(place));
    for (const descriptor of connection === undefined ? fs().readdirSync(pathOfDescriptor('')) : [])
      connection ??= connectThrough(pathOfDescriptor(descriptor));
    if (connection !== undefined) return connection;
    throw new ZsmallocError(
      'ERR_ZS_CLOSED',
      `Pool ${show(place.name)} was destroyed, or it has lost its name and no thread of this process has it open. Open the name again.`,
    );
  });
}

function openIfPresent(path: string, flags: number): number | undefined {
  try {
    return openDescriptor(path, flags);
  } catch (error) {
    // These come from a descriptor that another thread has closed, or used again for something else.
    if (['ENOENT', 'ENXIO', 'EISDIR'].includes((error as NodeJS.ErrnoException).code ?? '')) return undefined;
    throw error;
  }
}
