/** Verifies the invariants of the index, for `SharedCache.check`. */
import { corrupt } from '../../errors.js';
import { Generation, type ObjectNumber } from '../../extension/index.js';
import { hashOfKey } from '../records/hash.js';
import { keyOf } from '../records/key.js';
import { tallyOfStripe } from '../table/buckets.js';
import { isNotedAbove, stripeDeadlineAt } from '../table/deadline-tree.js';
import { isCountRight } from '../table/entry-count.js';
import { copyRecordStart } from '../table/pieces.js';
import { forEachLivePiece, sumRecords } from '../table/repair.js';
import { deadlineOf, isStale } from '../table/stale.js';
import { earlier, type Table } from '../table/table.js';
import { Deadlines, Stripe, Tag, Top } from '../table/words.js';

/** Checks one stripe at a time, so that other threads can go on. Throws `ERR_ZS_CORRUPT`. */
export function checkIndex(table: Table): void {
  // A piece that is live now, and still is when its stripe is locked, must be linked then.
  const liveByStripe = new Map<number, [piece: ObjectNumber, generation: number][]>();
  forEachLivePiece(table, (piece: ObjectNumber, generation: number): void => {
    const stripe = table.stripeOf(table.hashOf(piece));
    const live = liveByStripe.get(stripe) ?? [];
    live.push([piece, generation]);
    liveByStripe.set(stripe, live);
  });
  for (const stripe of table.stripes()) {
    const fault = table.locks.hold(stripe, () => checkStripe(table, stripe, liveByStripe.get(stripe) ?? []), undefined);
    if (fault !== undefined) throw corrupt(table.poolSettings.name, `in the index, ${fault}`);
  }
  // A thread that died while it moved a credit, after its stripe was checked above, has left the count too high.
  if (!isCountRight(table) && !isCountRightAfterRepair(table)) {
    throw corrupt(table.poolSettings.name, "in the index, the count of entries is not the sum of the stripes'");
  }
}

function isCountRightAfterRepair(table: Table): boolean {
  for (const stripe of table.stripes()) table.locks.hold(stripe, (): void => {}, undefined);
  return isCountRight(table);
}

function checkStripe(table: Table, stripe: number, live: readonly [ObjectNumber, number][]): string | undefined {
  const linked = new Set<ObjectNumber>();
  const fault = checkChains(table, stripe, linked);
  if (fault !== undefined) return fault;
  for (const [piece, generation] of live) {
    if (!linked.has(piece) && table.objects.isLive(piece, generation)) return `object ${piece} belongs to no entry`;
  }
  const heads = table.headsOf(stripe);
  const keys = new Set<string>();
  for (const head of heads) {
    const start = copyRecordStart(table, head, table.temporary);
    keys.add(keyOf(start));
    if (hashOfKey(start, table.seedLow, table.seedHigh) !== table.hashOf(head))
      return `entry ${head} does not have its key's hash`;
  }
  if (keys.size !== heads.length) return 'a key has two entries';
  const { count, tally } = sumRecords(table, heads);
  if (table.words[stripe + Stripe.Count] !== count) return `a stripe does not count its ${count} entries`;
  if (table.words[stripe + Stripe.StaleCount] !== heads.filter((head) => isStale(table, head)).length)
    return 'a stripe has a wrong count of stale entries';
  if (JSON.stringify(tallyOfStripe(table, stripe)) !== JSON.stringify(tally))
    return "a stripe's sizes are not its entries'";
  const { deadlines } = table;
  const isBelow = (at: number, time: number): boolean => earlier(deadlines[at], time) === deadlines[at];
  const isInOrder = (head: ObjectNumber): boolean => {
    const group = table.bucketOf(table.hashOf(head)) >> Deadlines.GroupShift;
    return isBelow(group, deadlineOf(table, head)) && isBelow(stripeDeadlineAt(table, stripe), deadlines[group]);
  };
  const isNoted = heads.every(isInOrder) && table.locks.hold(Top.CountLock, isNotedAbove, stripe);
  return isNoted ? undefined : 'an entry expires before the earliest time that is noted';
}

function checkChains(table: Table, stripe: number, linked: Set<ObjectNumber>): string | undefined {
  const first = table.firstBucket(stripe);
  for (let bucket = first; bucket < first + table.bucketsPerStripe; bucket++) {
    for (let head = table.first(bucket); head !== 0; head = table.next(head)) {
      for (let piece = head; piece !== 0; piece = table.nextPiece(piece)) {
        const tag = table.tagOf(piece);
        if (!table.objects.isLive(piece, tag & Generation.Mask)) {
          return `bucket ${bucket} leads to object ${piece}, which is not live`;
        }
        if (linked.has(piece)) return `object ${piece} is linked twice`;
        if (table.bucketOf(table.hashOf(piece)) !== bucket) return `object ${piece} is in the wrong bucket`;
        if (((tag & Tag.Head) !== 0) !== (piece === head)) return `object ${piece} is in the wrong place of its entry`;
        if (piece === head && (tag & Tag.Current) === 0) return `entry ${head} is linked but not current`;
        linked.add(piece);
      }
    }
  }
  return undefined;
}
