/** Defines what one read from Redis leaves in the cache. No snapshot holds copies, so this is no stored format. */
import { Buffer } from 'node:buffer';
import type { Codec } from '../encodings/types.js';

export interface Copy {
  /** The server that was read: see `askServerId`. */
  readonly serverId: number;
  /** The `Date.now()` from which the key may have expired in Redis, or `Infinity`. */
  readonly expiresAt: number;
  /** Holds the value from `start` to `end`. It is `undefined` if Redis had no such key, or the value has been decoded. */
  bytes: Buffer | undefined;
  readonly start: number;
  readonly end: number;
  /** The decoded value. With `localEntries`, later hits get the same `Copy`, and so need not decode again. */
  value: unknown;
}

/** The offsets of what is stored before the value. */
const enum Header {
  ServerId = 0,
  ExpiresAt = 8,
  HasValue = 16,
  Length = 17,
}

export function newCopy(serverId: number, expiresAt: number, bytes: Buffer | undefined): Copy {
  return { serverId, expiresAt, bytes, start: 0, end: bytes?.length ?? 0, value: undefined };
}

/** Reads the copy that fills `stored` up to `end`. The result refers to those bytes. */
export function parseCopy(stored: Buffer, end: number): Copy {
  return {
    serverId: stored.readDoubleLE(Header.ServerId),
    expiresAt: stored.readDoubleLE(Header.ExpiresAt),
    bytes: stored[Header.HasValue] === 1 ? stored : undefined,
    start: Header.Length,
    end,
    value: undefined,
  };
}

export const COPY_CODEC: Codec<Copy> = {
  encode({ serverId, expiresAt, bytes, start, end }: Copy): Buffer {
    const stored = Buffer.allocUnsafe(Header.Length + end - start);
    stored.writeDoubleLE(serverId, Header.ServerId);
    stored.writeDoubleLE(expiresAt, Header.ExpiresAt);
    stored[Header.HasValue] = Number(bytes !== undefined);
    bytes?.copy(stored, Header.Length, start, end);
    return stored;
  },
  decode: ({ buffer, byteOffset, length }: Uint8Array): Copy =>
    parseCopy(Buffer.from(buffer, byteOffset, length), length),
};

/** Whether a reader that tracks this server may use the copy at that `Date.now()`. */
export function isUsable({ serverId, expiresAt }: Copy, trackedServerId: number, date: number): boolean {
  return serverId === trackedServerId && date < expiresAt;
}
