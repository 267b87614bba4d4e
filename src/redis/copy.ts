/** Defines what one read from Redis leaves in the cache. No snapshot holds copies, so this is no stored format. */
import type { Codec } from '../encodings/types.js';

export interface Copy {
  /** The server that was read: see `askServerId`. */
  readonly serverId: number;
  /** The `Date.now()` from which the key may have expired in Redis, or `Infinity`. */
  readonly expiresAt: number;
  /** The value, or `undefined` if Redis had no such key or the value has been decoded. */
  bytes: Uint8Array<ArrayBuffer> | undefined;
  /** The decoded value. With `localEntries`, later hits get the same `Copy`, and so need not decode again. */
  value: unknown;
}

const enum Header {
  ServerId = 0,
  ExpiresAt = 8,
  HasValue = 16,
  Length = 17,
}

/** The two numbers pass through this, because a `DataView` for each copy would cost more than the rest of a hit. */
const numbers = new Float64Array(2);
const numberBytes = new Uint8Array(numbers.buffer);

export const COPY_CODEC: Codec<Copy> = {
  encode({ serverId, expiresAt, bytes }: Copy): Uint8Array {
    const stored = new Uint8Array(Header.Length + (bytes?.length ?? 0));
    numbers[Header.ServerId / 8] = serverId;
    numbers[Header.ExpiresAt / 8] = expiresAt;
    stored.set(numberBytes);
    stored[Header.HasValue] = Number(bytes !== undefined);
    if (bytes !== undefined) stored.set(bytes, Header.Length);
    return stored;
  },

  decode(stored: Uint8Array<ArrayBuffer>): Copy {
    for (let i = 0; i < numberBytes.length; i++) numberBytes[i] = stored[i];
    return {
      serverId: numbers[Header.ServerId / 8],
      expiresAt: numbers[Header.ExpiresAt / 8],
      bytes: stored[Header.HasValue] === 1 ? stored.subarray(Header.Length) : undefined,
      value: undefined,
    };
  },
};

/** Whether a reader that tracks this server may use the copy at that `Date.now()`. */
export function isUsable({ serverId, expiresAt }: Copy, trackedServerId: number, time: number): boolean {
  return serverId === trackedServerId && (expiresAt === Infinity || time < expiresAt);
}
