/** Finds out what lies under a name, without mapping it or changing it. Any user may have put it there. */
import { hasCode } from '../errors.js';
import { readPlan } from '../layout/header.js';
import { Alert, Header, LAYOUT_VERSION, MAGIC } from '../layout/words.js';
import { attempt } from '../platform/host.js';
import { closeDescriptor, fs, openDescriptor } from './descriptors.js';
import { pathOf, type Place } from './names.js';

/** What a named file's header says of it, as JSON, so that `open` can tell it from what its caller wants. */
export interface Description {
  readonly kind: string;
  /** The options of `create`, with their defaults filled in. */
  readonly options: Readonly<Record<string, string>>;
  /** The system's id for the boot in which it was made. */
  readonly boot: string;
}

/** Tells one file from all others. The pool's random id is part of it, since inode numbers are used again. */
export interface FileId {
  readonly device: bigint;
  readonly inode: bigint;
  readonly pool: bigint;
}

export interface Usable {
  readonly state: 'usable';
  readonly id: FileId;
  readonly bytes: number;
  readonly description: Description;
  readonly lockTimeoutMs: number;
}

export interface Unusable {
  /** An outdated file is zsmalloc's own, and so may be replaced. A refused one never is. */
  readonly state: 'destroyed' | 'outdated' | 'refused';
  /** Completes the sentence "The file…". */
  readonly reason: string;
}

export type Verdict = Usable | Unusable;

let ownBoot: string | undefined;

/** It throws if the id cannot be read, since a guess could have a sound file replaced. */
export function bootId(): string {
  return (ownBoot ??= fs().readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim());
}

export function encodeDescription(description: Description): Uint8Array {
  return new TextEncoder().encode(JSON.stringify(description));
}

function decodeDescription(header: Int32Array): Description | undefined {
  const bytes = new Uint8Array(header.buffer, 4 * Header.Description);
  const found: Partial<Description> | undefined = attempt(() =>
    JSON.parse(new TextDecoder().decode(bytes.subarray(0, bytes.indexOf(0)))),
  );
  return typeof found?.kind === 'string' && found.options instanceof Object ? (found as Description) : undefined;
}

const refused = (reason: string): Unusable => ({ state: 'refused', reason });

const REASONS: Record<string, string | undefined> = {
  ELOOP: 'is a symbolic link',
  EACCES: 'belongs to another user',
  EISDIR: 'is a directory',
  ENXIO: 'is not a regular file',
};

/** Calls `use` with the verdict on the name's file, and its descriptor if it can be opened. Returns `undefined` for no file. */
export function withFileOf<T>(
  place: Place,
  use: (verdict: Verdict, descriptor: number | undefined) => T,
): T | undefined {
  const { O_RDWR, O_NOFOLLOW, O_NONBLOCK } = fs().constants;
  let descriptor: number;
  try {
    // A named pipe would otherwise make this wait for ever.
    descriptor = openDescriptor(pathOf(place), O_RDWR | O_NOFOLLOW | O_NONBLOCK);
  } catch (error) {
    const { code = '' } = error as NodeJS.ErrnoException;
    if (code === 'ENOENT') return undefined;
    const reason = REASONS[code];
    if (reason === undefined || attempt(() => fs().lstatSync(pathOf(place))) === undefined) throw error;
    return use(refused(reason), undefined);
  }
  try {
    return use(inspect(descriptor, place.name), descriptor);
  } finally {
    closeDescriptor(descriptor);
  }
}

/** All is checked on the descriptor, so that nobody can swap the file between the check and its use. */
export function inspect(descriptor: number, name: string): Verdict {
  const stats = fs().fstatSync(descriptor, { bigint: true });
  if (!stats.isFile()) return refused('is not a regular file');
  if (Number(stats.uid) !== ownUser()) return refused('belongs to another user');
  if ((stats.mode & 0o077n) !== 0n) return refused('is open to other users');
  if (stats.nlink > 1n) return refused('has a second name, as a hard link');
  const header = new Int32Array(Header.Words);
  const length = fs().readSync(descriptor, new Uint8Array(header.buffer), 0, header.byteLength, 0);
  if (length < 8 || header[Header.Magic] !== MAGIC) return refused("is not zsmalloc's");
  if (header[Header.Version] !== LAYOUT_VERSION) {
    const reason = `has layout version ${header[Header.Version]}, and this version of zsmalloc has ${LAYOUT_VERSION}`;
    return { state: 'outdated', reason };
  }
  const bytes = Number(stats.size);
  const description = decodeDescription(header);
  const settings = settingsOf(header, bytes);
  if (description === undefined || settings === undefined) return refused('is cut off or damaged');
  if (settings.name !== name) return refused('was made under another name');
  // Its records would name threads and locks of a system that is gone, and it may have been written only in part.
  if (description.boot !== bootId()) return { state: 'outdated', reason: 'is from before the last reboot' };
  if (header[Header.Alert] & Alert.Destroyed) return { state: 'destroyed', reason: 'was destroyed' };
  const id = { device: stats.dev, inode: stats.ino, pool: new BigUint64Array(header.buffer, 4 * Header.IdLow, 1)[0] };
  return { state: 'usable', id, bytes, description, lockTimeoutMs: settings.lockTimeoutMs };
}

function ownUser(): number | undefined {
  return process.geteuid?.() ?? process.getuid?.();
}

function settingsOf(header: Int32Array, bytes: number): { name: string; lockTimeoutMs: number } | undefined {
  try {
    return readPlan(header, bytes).settings;
  } catch (error) {
    if (hasCode(error, 'ERR_ZS_BAD_BUFFER')) return undefined;
    throw error;
  }
}
