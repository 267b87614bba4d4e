/**
 * Makes room in a full cache, a little in each write. Expired records go first, and then little-used ones. The caller
 * holds no lock.
 */
import { NO_RESERVATION, type Reservation } from '../../extension/index.js';
import { repairAndRecoverNow } from '../table/repair.js';
import type { Table } from '../table/table.js';
import { expireSome, removeStale } from './remove-expired.js';
import { evict } from './victims.js';

/** A full cache looks this often for dead threads, whose drafts would otherwise cost it entries. */
const PROBE_EVERY_MS = 250;
/**
 * Counting the pages that compaction could free takes as long as a write, so it is done only once per this many bytes
 * written.
 */
const PAGE_CHECK_EVERY_BYTES = 4096;

/**
 * Evicts before a write of `bytes`, to keep the pool's low watermark of pages free or freeable. The pool can then
 * compact in small steps, and no write finds it full. It removes up to twice as many bytes as are written.
 */
export function evictAhead(table: Table, bytes: number): void {
  const { space } = table;
  const expired = expireSome(table);
  if (space.pagesFree >= space.lowWatermark || !table.settings.evicts) return;
  if ((table.bytesUntilPageCheck -= bytes) <= 0) {
    table.bytesUntilPageCheck = PAGE_CHECK_EVERY_BYTES;
    table.isShortOfPages = space.pagesFree + space.freeablePages < space.lowWatermark;
  }
  if (!table.isShortOfPages || expired > 0) return;
  for (
    let left = 2 * Math.min(bytes, space.lowWatermark * table.pageSize), freed = 1;
    left > 0 && freed > 0;
    left -= freed
  ) {
    freed = recoverIfDue(table) ? left : evict(table, bytes);
    space.trimThreadCache();
  }
}

/**
 * Reserves `size` bytes for one piece of a record of `bytes`. It compacts and evicts as far as the cache's settings
 * allow.
 */
export function reserveOrEvict(table: Table, size: number, bytes: number): Reservation {
  const { space } = table;
  for (let mayCompact = true; ;) {
    const reservation = space.reserve(size);
    if (reservation !== NO_RESERVATION) return reservation;
    if (mayCompact && !space.isOutOfHandles && space.freeablePages > space.pages >> 6) {
      // A compaction sweeps all entries, so it waits until it can free a fixed share of the pages.
      mayCompact = space.compactUntilFree();
    } else if (!makeSpace(table, bytes)) {
      repairAndRecoverNow(table);
      return space.reserveOrReclaim(size);
    }
  }
}

/** Removes at least one record, or frees what dead threads held. Returns false if it can do neither. */
export function makeSpace(table: Table, bytes: number): boolean {
  const done =
    recoverIfDue(table) ||
    expireSome(table) > 0 ||
    (table.settings.evicts ? evict(table, bytes) > 0 : expireSome(table, Infinity) > 0 || removeStale(table));
  table.space.trimThreadCache();
  return done;
}

function recoverIfDue(table: Table): boolean {
  const now = Date.now();
  if (Math.abs(now - table.probedAt) < PROBE_EVERY_MS) return false;
  table.probedAt = now;
  return table.peers.recover() > 0;
}
