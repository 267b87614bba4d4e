/** Makes room in a full cache: expired records go first, then those that a clock hand finds cold. */
import { Generation, NO_STOCK, type ObjectNumber, type Stock } from '../../kit/index.js';
import { drop, Heat, isLinked } from '../table/buckets.js';
import { retakeCensus } from '../table/census.js';
import { mendIndex, recoverOthers } from '../table/repair.js';
import { earlier, isDue, type Table } from '../table/table.js';
import { Stripe, Tag, Top } from '../table/words.js';

/** A full cache looks this often for dead threads, whose drafts would otherwise cost it entries. */
const PROBE_EVERY_MS = 250;

/** Readies memory for one piece, by any means that the cache's settings allow. The caller holds no lock. */
export function stock(table: Table, size: number): Stock {
  const { room } = table;
  let mayCompact = true;
  for (;;) {
    const stocked = room.stock(size);
    if (stocked !== NO_STOCK) return stocked;
    if (mayCompact && room.freeablePages > room.pages >> 6) {
      // A compaction sweeps all entries, so it waits until it can free a fixed share of the pages.
      mayCompact = room.compact() > 0;
    } else if (!makeRoom(table)) {
      recoverOthers(table);
      return room.stockAtAnyCost(size);
    }
  }
}

/** Removes at least one record, or frees what dead threads held. Returns false if it can do neither. */
export function makeRoom(table: Table): boolean {
  const done = findDead(table) || removeExpired(table) || (table.settings.evicts && evict(table));
  table.room.tidy();
  return done;
}

function findDead(table: Table): boolean {
  const now = Date.now();
  if (Math.abs(now - table.probedAt) < PROBE_EVERY_MS) return false;
  table.probedAt = now;
  mendIndex(table);
  return table.peers.recover() > 0;
}

/** Removes the expired records of one stripe. Returns false if no stripe has any. */
export function removeExpired(table: Table): boolean {
  if (!isDue(table.get(Top.Earliest))) return false;
  const { stripeCount } = table.layout;
  const now = Date.now();
  for (let looked = 0; looked < stripeCount; looked++) {
    const stripe = table.stripeAt(table.expiryCursor);
    table.expiryCursor = (table.expiryCursor + 1) % stripeCount;
    const earliest = table.get(stripe + Stripe.Earliest);
    if (earliest !== 0 && earliest <= now && table.locks.hold(stripe, sweepStripe, stripe)) return true;
  }
  table.locks.hold(Top.CensusLock, retakeCensus, undefined);
  return false;
}

function sweepStripe(table: Table, stripe: number): boolean {
  const now = Date.now();
  let earliest = 0;
  let removed = false;
  for (const head of table.headsOf(stripe)) {
    const expiry = table.expiryOf(head);
    if (expiry === 0 || expiry > now) {
      earliest = earlier(earliest, expiry);
    } else {
      drop(table, head);
      table.add(stripe + Stripe.Expirations, 1);
      removed = true;
    }
  }
  table.set(stripe + Stripe.Earliest, earliest);
  return removed;
}

/** Turns the hand until it has evicted a record. Returns false if it finds none. */
function evict(table: Table): boolean {
  const { objects, words, heat } = table;
  const { top } = objects;
  let hand: ObjectNumber = words[Top.Hand];
  // Readers may warm records as fast as the hand cools them, so its last turn takes any.
  for (let left = (Heat.Used + 2) * top; left > 0; left--) {
    hand = hand >= top ? 1 : hand + 1;
    const tag = table.tagOf(hand);
    if ((tag & Tag.Head) === 0 || !objects.isLive(hand, tag & Generation.Mask)) continue;
    if (heat[hand] > 0 && left > top) {
      heat[hand]--;
      continue;
    }
    words[Top.Hand] = hand;
    const hash = table.hashOf(hand);
    if (table.locks.hold(table.stripeOf(hash), evictLinked, { head: hand, hash })) return true;
  }
  return false;
}

function evictLinked(table: Table, { head, hash }: { head: ObjectNumber; hash: number }): boolean {
  // The hand read the node with no lock, so it may be another record's by now.
  if (!isLinked(table, hash, head)) return false;
  drop(table, head);
  table.add(table.stripeOf(hash) + Stripe.Evictions, 1);
  return true;
}
