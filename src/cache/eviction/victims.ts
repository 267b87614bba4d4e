/** Chooses an entry to evict, in a bounded number of steps. The caller holds no lock. */
import type { ObjectNumber } from '../../extension/index.js';
import { isLinked, Removal, remove } from '../table/buckets.js';
import { recordBytes } from '../table/pieces.js';
import { nextProbationVictim } from '../table/eviction-policy.js';
import { isStale } from '../table/stale.js';
import type { Table } from '../table/table.js';
import { Stripe, Tag, Top } from '../table/words.js';

/**
 * The most nodes that the clock hand passes for one victim, which takes some 20 µs. It passes more for each page of a
 * large value.
 */
const STEPS = 4096;
const STEPS_PER_PAGE = 256;
/** A thread takes up to this many nodes at a time from the shared hand, so that threads seldom touch the same cache lines. */
const LONGEST_RUN = 512;
/** A caller wants no bytes when the cache is at `maxEntries`, and any one entry has to go. */
export const NO_BYTES: number = 0;
const ENTRY = Tag.Piece | Tag.Head | Tag.Current;

/** Evicts one entry, to make room for a record of `wanted` bytes. Returns the bytes that it had, or 0 if there is none. */
export function evict(table: Table, wanted: number): number {
  const steps = STEPS + STEPS_PER_PAGE * Math.floor(wanted / table.pageSize);
  const reason = wanted === NO_BYTES ? Removal.ForInsert : Removal.Other;
  // Another thread may get to a victim first.
  for (let tries = 0; tries < 8 && table.words[Top.Entries] > 0; tries++) {
    const head =
      (table.settings.byFrequency && table.locks.hold(Top.CountLock, nextProbationVictim, undefined)) ||
      advanceHand(table, steps);
    if (head === 0) break;
    const hash = table.hashOf(head);
    const bytes = table.locks.hold(table.stripeOf(hash), evictLinked, { head, hash, reason });
    if (bytes > 0) return bytes;
  }
  return evictFromAnyStripe(table);
}

/**
 * Returns the first entry whose usage is 0, or else the least used one that the hand passed, or 0 if it passed none.
 */
function advanceHand(table: Table, steps: number): ObjectNumber {
  const { objects, usage } = table;
  const { top } = objects;
  let { hand } = table;
  let leastUsed: ObjectNumber = 0;
  let least = Infinity;
  for (let left = Math.min(steps, 6 * top); left > 0 && least > 0; left--) {
    hand = hand < table.handEnd ? hand + 1 : takeRun(table, top);
    if ((table.tagOf(hand) & ENTRY) !== ENTRY) {
      if (objects.startsGap(hand)) hand += 31;
      continue;
    }
    const found = usage[hand];
    if (found > 0) usage[hand] = found - 1;
    if (found >= least) continue;
    least = found;
    leastUsed = hand;
  }
  table.hand = hand;
  return leastUsed;
}

/** Takes the next run of nodes from the shared hand, and returns its first. If two threads race, both pass over it. */
function takeRun(table: Table, top: ObjectNumber): ObjectNumber {
  const last = table.words[Top.Hand];
  const first = last >= top ? 1 : last + 1;
  let end = Math.min(top, first + Math.min(LONGEST_RUN - 1, top >> 7));
  // The hand skips 32 unused nodes in one step, which must not carry it into the next run.
  if (table.objects.startsGap(end & ~31)) end = Math.min(top, end | 31);
  table.words[Top.Hand] = table.handEnd = end;
  return first;
}

function evictLinked(
  table: Table,
  { head, hash, reason }: { head: ObjectNumber; hash: number; reason: Removal },
): number {
  // The node was read with no lock, so it may be another record's by now.
  if (!isLinked(table, hash, head)) return 0;
  const bytes = recordBytes(table, head);
  // A stale record has already been counted as an expiration.
  const wasStale = isStale(table, head);
  remove(table, head, reason);
  if (!wasStale) table.add(table.stripeOf(hash) + Stripe.Evictions, 1);
  return bytes;
}

/**
 * Evicts without the clock hand, which may find nothing where a few large entries are left among very many unused
 * nodes.
 */
function evictFromAnyStripe(table: Table): number {
  const { stripeCount } = table.layout;
  for (let looked = 0; looked < stripeCount && table.words[Top.Entries] > 0; looked++) {
    const stripe = table.stripeAt((table.victimCursor = (table.victimCursor + 1) % stripeCount));
    const bytes = table.words[stripe + Stripe.Count] > 0 ? table.locks.hold(stripe, evictLeastUsed, stripe) : 0;
    if (bytes > 0) return bytes;
  }
  return 0;
}

function evictLeastUsed(table: Table, stripe: number): number {
  const heads = table.headsOf(stripe);
  if (heads.length === 0) return 0;
  const head = heads.reduce((one, other) => (table.usage[other] < table.usage[one] ? other : one));
  return evictLinked(table, { head, hash: table.hashOf(head), reason: Removal.Other });
}
