/**
 * The `buffer` of named memory: a small `SharedArrayBuffer` that says which file it is. The memory itself is an
 * `ArrayBuffer` to the engine, so a message would copy all of it.
 */
import { sharedLength } from '../layout/header.js';
import type { FileId } from './inspect.js';
import type { Place } from './names.js';

const LOCATOR_MAGIC = 0x7a736c6f;
const MOST_BYTES = 2 ** 16;

/** Offsets in bytes. */
const enum Field {
  Magic = 0,
  /** The three parts of a `FileId`, of 64 bits each. */
  Id = 8,
  /** The `Details` as JSON, in UTF-16. */
  Details = 32,
}

export interface Details extends Place {
  readonly koffiPath: string | undefined;
}

export function createLocator({ device, inode, pool }: FileId, details: Details): SharedArrayBuffer {
  const text = JSON.stringify(details);
  const locator = new SharedArrayBuffer(Field.Details + 2 * text.length);
  new Int32Array(locator, Field.Magic, 1)[0] = LOCATOR_MAGIC;
  new BigUint64Array(locator, Field.Id, 3).set([device, inode, pool]);
  new Uint16Array(locator, Field.Details).set(text.split('').map((unit) => unit.charCodeAt(0)));
  return locator;
}

export function isLocator(buffer: unknown): buffer is SharedArrayBuffer {
  const bytes = sharedLength(buffer);
  if (bytes <= Field.Details || bytes > MOST_BYTES || bytes % 2 !== 0) return false;
  return new Int32Array(buffer as SharedArrayBuffer, Field.Magic, 1)[0] === LOCATOR_MAGIC;
}

export function keyOfId({ device, inode, pool }: FileId): string {
  return `${device} ${inode} ${pool}`;
}

export function idOfLocator(locator: SharedArrayBuffer): FileId {
  const parts = new BigUint64Array(locator, Field.Id, 3);
  return { device: parts[0], inode: parts[1], pool: parts[2] };
}

export function detailsOf(locator: SharedArrayBuffer): Details {
  return JSON.parse(String.fromCharCode(...new Uint16Array(locator, Field.Details))) as Details;
}
