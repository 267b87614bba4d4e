/** Lists and removes names, for the command. Neither maps a file, so both work on any layout and on damaged files. */
import { show, ZsmallocError } from '../errors.js';
import { fs } from './descriptors.js';
import { withCodes } from './failures.js';
import { countUsers } from './file-locks.js';
import { type Verdict, withFileOf } from './inspect.js';
import { loadLibc } from './libc.js';
import { namesIn, pathOf, type Place, unlinkName, withNameLock } from './names.js';

export interface Listing {
  readonly name: string;
  /** `'pool'`, `'channel'` or `'cache'`; or `'unusable'`, with the reason in `problem`. */
  readonly kind: string;
  readonly bytes: number;
  /** It is `null` if this user may not open the file. */
  readonly processes: number | null;
  readonly problem?: string;
}

const REMOVE_TIMEOUT_MS = 10_000;

/** Returns `undefined` if there is no such name. */
export function describeName(place: Place): Listing | undefined {
  const toListing = (file: Verdict, descriptor: number | undefined): Listing => ({
    name: place.name,
    kind: file.state === 'usable' ? file.description.kind : 'unusable',
    bytes: fs().lstatSync(pathOf(place), { throwIfNoEntry: false })?.size ?? 0,
    processes: descriptor === undefined ? null : countUsers(descriptor),
    ...(file.state !== 'usable' && { problem: file.reason }),
  });
  loadLibc();
  return withCodes(place, () => withFileOf(place, toListing));
}

export function listNames(directory: string): Listing[] {
  loadLibc();
  const names = withCodes({ name: '*', directory }, () => namesIn(directory));
  return names.flatMap((name) => describeName({ name, directory }) ?? []);
}

export function noSuchName({ name, directory }: Place): ZsmallocError {
  return new ZsmallocError('ERR_ZS_NOT_FOUND', `There is nothing named ${show(name)} in ${show(directory)}.`);
}

/** Removes the name unless it is in use, or with `force` even then. Returns what it was, and whether it is gone. */
export function removeName(place: Place, force: boolean): { listing: Listing; isRemoved: boolean } {
  const remove = (): { listing: Listing; isRemoved: boolean } => {
    const listing = describeName(place);
    if (listing === undefined) throw noSuchName(place);
    const isRemoved = force || !listing.processes;
    if (isRemoved) unlinkName(place);
    return { listing, isRemoved };
  };
  loadLibc();
  return withCodes(place, () => withNameLock(place, REMOVE_TIMEOUT_MS, remove));
}
