/** Removes expired records, at a cost that follows how many there are. The caller holds no lock. */
import { expire } from '../table/buckets.js';
import { earliestOf, findDueStripe, rootDeadline, stripeDeadlineAt } from '../table/deadline-tree.js';
import { deadlineOf, isStale, keepAsStale } from '../table/stale.js';
import { earlier, type Table } from '../table/table.js';
import { Deadlines, Stripe } from '../table/words.js';

/**
 * A write looks at no more than this many groups of buckets. That keeps up with expiry unless writes become far rarer.
 */
const GROUPS_PER_WRITE = 16;

export interface Sweep {
  readonly now: number;
  /** How many more groups it may look at. */
  groups: number;
  removed: number;
  stripe: number;
}

/** Removes the expired records in up to `groups` groups of buckets, and returns how many it removed. */
export function expireSome(table: Table, groups: number = GROUPS_PER_WRITE): number {
  const root = rootDeadline(table);
  const now = root === 0 ? 0 : Date.now();
  if (root === 0 || root > now) return 0;
  const sweep: Sweep = { now, groups, removed: 0, stripe: 0 };
  while (sweep.groups > 0 && removeExpiredInStripe(table, sweep));
  return sweep.removed;
}

/** Locks one stripe whose deadline has come, and removes expired records from it. Returns false if no stripe is due. */
export function removeExpiredInStripe(table: Table, sweep: Sweep): boolean {
  sweep.stripe = findDueStripe(table, sweep.now);
  if (sweep.stripe === 0) return false;
  table.locks.hold(sweep.stripe, sweepGroups, sweep);
  table.space.trimThreadCache();
  return true;
}

function sweepGroups(table: Table, sweep: Sweep): void {
  const { deadlines } = table;
  const first = table.firstBucket(sweep.stripe) >> Deadlines.GroupShift;
  const count = table.bucketsPerStripe >> Deadlines.GroupShift;
  for (let group = first; group < first + count && sweep.groups > 0; group++) {
    if (deadlines[group] === 0 || deadlines[group] > sweep.now) continue;
    deadlines[group] = sweepGroup(table, group, sweep);
    sweep.groups--;
  }
  deadlines[stripeDeadlineAt(table, sweep.stripe)] = earliestOf(deadlines, first, count);
}

/** Removes a group's expired records, or marks them as stale. Returns the earliest deadline of those that stay. */
function sweepGroup(table: Table, group: number, sweep: Sweep): number {
  const first = group << Deadlines.GroupShift;
  const end = (group + 1) << Deadlines.GroupShift;
  // Prefetch each bucket's first record. These loads miss the processor's caches, and in this loop the misses overlap.
  let sum = 0;
  for (let bucket = first; bucket < end; bucket++) {
    const head = table.first(bucket);
    sum += table.next(head) + table.expiries[head] + table.objects.guessLocation(head);
  }
  table.prefetched = sum | 0;
  let earliest = 0;
  for (let bucket = first; bucket < end; bucket++) {
    for (let head = table.first(bucket), next = 0; head !== 0; head = next) {
      next = table.next(head);
      const deadline = deadlineOf(table, head);
      if (deadline === 0 || deadline > sweep.now || keepAsStale(table, head, sweep.now)) {
        earliest = earlier(earliest, deadlineOf(table, head));
      } else {
        expire(table, head);
        sweep.removed++;
      }
    }
  }
  return earliest;
}

/**
 * Removes one stale record, for a cache that may not evict. Returns false if there is none. It spares a record whose
 * reload is being stored, since that must stay if there turns out to be no room.
 */
export function removeStale(table: Table): boolean {
  const { stripeCount } = table.layout;
  for (let looked = 0; looked < stripeCount; looked++) {
    const stripe = table.stripeAt((table.victimCursor = (table.victimCursor + 1) % stripeCount));
    if (table.words[stripe + Stripe.StaleCount] > 0 && table.locks.hold(stripe, removeFirstStale, stripe)) return true;
  }
  return false;
}

function removeFirstStale(table: Table, stripe: number): boolean {
  const head = table.headsOf(stripe).find((each) => isStale(table, each) && table.hashOf(each) !== table.reloadedHash);
  if (head !== undefined) expire(table, head);
  return head !== undefined;
}
