/** Makes room in a full cache, a little in each write: expired records go first, and then cold ones. The caller holds no lock. */
import { NO_STOCK, type Stock } from '../../extension/index.js';
import { recoverOthers } from '../table/repair.js';
import type { Table } from '../table/table.js';
import { retireSome } from './expiry.js';
import { evict } from './victims.js';

/** A full cache looks this often for dead threads, whose drafts would otherwise cost it entries. */
const PROBE_EVERY_MS = 250;
/** Counting the freeable pages takes as long as a write, so it is done once for so many bytes written. */
const LOOK_EVERY_BYTES = 4096;

/**
 * Comes before the writing of `bytes`. It keeps the pool's reserve of pages free or freeable, so that the pool can
 * compact in slices and no write ever finds it full. It removes up to twice as much as is written.
 */
export function keepRoom(table: Table, bytes: number): void {
  const { room } = table;
  const retired = retireSome(table);
  if (room.pagesFree >= room.reserve || !table.settings.evicts) return;
  if ((table.bytesUntilLook -= bytes) <= 0) {
    table.bytesUntilLook = LOOK_EVERY_BYTES;
    table.isShortOfPages = room.pagesFree + room.freeablePages < room.reserve;
  }
  if (!table.isShortOfPages || retired > 0) return;
  for (let left = 2 * Math.min(bytes, room.reserve * table.pageSize), freed = 1; left > 0 && freed > 0; left -= freed) {
    freed = findDead(table) ? left : evict(table, bytes);
    room.tidy();
  }
}

/** Readies memory for one piece of a record of `bytes`, by any means that the cache's settings allow. */
export function stock(table: Table, size: number, bytes: number): Stock {
  const { room } = table;
  for (let mayCompact = true; ;) {
    const stocked = room.stock(size);
    if (stocked !== NO_STOCK) return stocked;
    if (mayCompact && !room.lacksNumbers && room.freeablePages > room.pages >> 6) {
      // A compaction sweeps all entries, so it waits until it can free a fixed share of the pages.
      mayCompact = room.compactUntilFree();
    } else if (!makeRoom(table, bytes)) {
      recoverOthers(table);
      return room.stockAtAnyCost(size);
    }
  }
}

/** Removes at least one record, or frees what dead threads held. Returns false if it can do neither. */
export function makeRoom(table: Table, bytes: number): boolean {
  const done =
    findDead(table) ||
    retireSome(table) > 0 ||
    (table.settings.evicts ? evict(table, bytes) > 0 : retireSome(table, Infinity) > 0);
  table.room.tidy();
  return done;
}

function findDead(table: Table): boolean {
  const now = Date.now();
  if (Math.abs(now - table.probedAt) < PROBE_EVERY_MS) return false;
  table.probedAt = now;
  return table.peers.recover() > 0;
}
