/** Rebuilds a stripe or the entry count after the holder of its lock died or threw. It trusts only the hash chains. */
import { Generation, type ObjectNumber } from '../../extension/index.js';
import { addTally, emptyTally, type Tally } from '../../zram/mm-stat.js';
import { tallyOf } from '../records/value.js';
import { reclaimCredits, recount, repairCount } from './entry-count.js';
import { noteExpiry, stripeDeadlineAt } from './deadline-tree.js';
import { sweepMarkers } from './markers.js';
import { copyRecordStart, recordBytes } from './pieces.js';
import { deadlineOf, isStale } from './stale.js';
import type { Table } from './table.js';
import { Deadlines, Stripe, Tag, Top } from './words.js';

/** What a stripe's records add up to. */
export interface RecordTotals {
  readonly count: number;
  readonly tally: Tally;
}

export function sumRecords(table: Table, heads: readonly ObjectNumber[]): RecordTotals {
  const tally = emptyTally();
  for (const head of heads)
    addTally(tally, tallyOf(copyRecordStart(table, head, table.temporary), recordBytes(table, head)));
  return { count: heads.length, tally };
}

/** Calls `visit` with each piece that is live, and its generation. */
export function forEachLivePiece(table: Table, visit: (piece: ObjectNumber, generation: number) => void): void {
  for (let piece = table.objects.top; piece > 0; piece--) {
    // This load pairs with `publish`, so the node read below describes this object or a later one.
    const generation = table.objects.liveGeneration(piece);
    if (generation === undefined) continue;
    if ((table.tagOf(piece) & (Generation.Mask | Tag.Piece)) === (generation | Tag.Piece)) visit(piece, generation);
  }
}

export function repairIndex(table: Table, lock: number): void {
  if (lock === Top.CountLock) repairCount(table);
  // The other locks, which lie before and after the stripes, need no repair.
  else if (lock >= table.stripeAt(0) && lock < table.stripeAt(table.layout.stripeCount)) repairStripe(table, lock);
}

function repairStripe(table: Table, stripe: number): void {
  const heads = table.headsOf(stripe);
  const linked = new Set<ObjectNumber>();
  for (const head of heads) for (let piece = head; piece !== 0; piece = table.nextPiece(piece)) linked.add(piece);
  forEachLivePiece(table, (piece: ObjectNumber, generation: number): void => {
    // The node may already describe a later object with this number. Then the generation does not match, and `free` does
    // nothing.
    if (table.stripeOf(table.hashOf(piece)) === stripe && !linked.has(piece)) table.objects.free(piece, generation);
  });
  const { count, tally } = sumRecords(table, heads);
  table.set(stripe + Stripe.PlainBytes, tally.plainBytes);
  table.set(stripe + Stripe.StoredBytes, tally.storedBytes);
  table.words[stripe + Stripe.SamePages] = tally.samePages;
  table.words[stripe + Stripe.HugePages] = tally.hugePages;
  table.words[stripe + Stripe.StaleCount] = heads.filter((head) => isStale(table, head)).length;
  const firstGroup = table.firstBucket(stripe) >> Deadlines.GroupShift;
  for (let i = 0; i < table.bucketsPerStripe >> Deadlines.GroupShift; i++) table.deadlines[firstGroup + i] = 0;
  table.deadlines[stripeDeadlineAt(table, stripe)] = 0;
  for (const head of heads) {
    table.setTag(head, table.tagOf(head) | Tag.Current);
    noteExpiry(table, table.hashOf(head), deadlineOf(table, head));
  }
  recount(table, stripe, count);
}

/** Repairs every stripe whose owner is gone, and takes back the entry count's credits. The caller holds no lock. */
export function repairAbandonedStripes(table: Table): void {
  table.locks.repairIfAbandoned(Top.CountLock);
  for (let number = 0; number < table.layout.stripeCount; number++)
    table.locks.repairIfAbandoned(table.stripeAt(number));
  reclaimCredits(table);
}

/** As `repairAbandonedStripes`, and also lets other threads take over the loads of threads that are gone. */
export function repairStripesAndMarkers(table: Table): void {
  repairAbandonedStripes(table);
  for (let number = 0; number < table.layout.stripeCount; number++) {
    const stripe = table.stripeAt(number);
    if (table.words[stripe + Stripe.Markers] > 0) table.locks.hold(stripe, sweepMarkers, stripe);
  }
}

/** Repairs the index if the pool has recovered from a death or an exception since this thread last checked. */
export function repairAfterRecovery(table: Table): void {
  table.peers.onRecovery(repairStripesAndMarkers, table);
}

/** Cleans up after dead threads, from inside a call that needs what they held. */
export function repairAndRecoverNow(table: Table): void {
  repairAbandonedStripes(table);
  table.peers.recoverFully();
}
