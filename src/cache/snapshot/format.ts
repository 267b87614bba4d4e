/**
 * Defines the snapshot format, which `docs/snapshots.md` specifies. Users keep these files, so every later release must
 * read this version. `test/cache/fixtures` has a file to prove it.
 */

export const MAGIC: readonly number[] = [0x5a, 0x53, 0x43, 0x41, 0x43, 0x48, 0x45, 0x1a];
export const VERSION: number = 1;
export const CHECK_BYTES: number = 4;

/** Offsets in the file's header. A checksum follows it, as it does each head and each body. */
export const enum FileHeader {
  Version = 8,
  Bytes = 12,
}

/** Offsets in an entry's head. The key and the value are its body. */
export const enum Head {
  Kind = 0,
  KeyBytes = 2,
  ValueBytes = 4,
  /** A double: the expiry, or in the last head the number of entries. */
  Number = 8,
  Bytes = 16,
}

export const enum Kind {
  Latin1 = 1,
  Utf16 = 2,
  End = 3,
}

let table: Int32Array | undefined;

/** The remainders of each byte, and of that byte followed by one, two and three zeros. */
function makeTable(): Int32Array {
  const made = new Int32Array(1024);
  for (let i = 0; i < made.length; i++) {
    let crc = i < 256 ? i : made[i - 256];
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0xedb88320 : 0);
    made[i] = crc;
  }
  return made;
}

/** Continues zlib's CRC-32, which browsers lack, from the value `before`. The first call passes 0. */
export function crc32(before: number, view: DataView, start: number, end: number): number {
  const of = (table ??= makeTable());
  let crc = ~before;
  let at = start;
  for (; at + 4 <= end; at += 4) {
    crc ^= view.getInt32(at, true);
    crc = of[768 + (crc & 255)] ^ of[512 + ((crc >>> 8) & 255)] ^ of[256 + ((crc >>> 16) & 255)] ^ of[crc >>> 24];
  }
  for (; at < end; at++) crc = (crc >>> 8) ^ of[(crc ^ view.getUint8(at)) & 255];
  return ~crc;
}
