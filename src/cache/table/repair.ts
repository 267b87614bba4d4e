/** Rebuilds a stripe or the census after its lock's owner stopped midway. The chains are the truth. */
import { Generation, type ObjectNumber } from '../../kit/index.js';
import { addTally, emptyTally, type Tally } from '../../zram/mm-stat.js';
import { tallyOf } from '../records/value.js';
import { noteExpiry, recount, retakeCensus } from './census.js';
import { loadStart, recordBytes } from './pieces.js';
import { earlier, type Table } from './table.js';
import { Stripe, Tag, Top } from './words.js';

/** What a stripe's records add up to. */
export interface Survey {
  readonly count: number;
  readonly tally: Tally;
  readonly earliest: number;
}

export function survey(table: Table, heads: readonly ObjectNumber[]): Survey {
  const tally = emptyTally();
  let earliest = 0;
  for (const head of heads) {
    addTally(tally, tallyOf(loadStart(table, head, table.passing), recordBytes(table, head)));
    earliest = earlier(earliest, table.expiryOf(head));
  }
  return { count: heads.length, tally, earliest };
}

/** Calls `visit` with each piece that is live, and its generation. */
export function forEachLivePiece(table: Table, visit: (piece: ObjectNumber, generation: number) => void): void {
  for (let piece = table.objects.top; piece > 0; piece--) {
    // Pairs with `publish`, so the node is as new as the object, or newer.
    const generation = table.objects.liveGeneration(piece);
    if (generation === undefined) continue;
    if ((table.tagOf(piece) & (Generation.Mask | Tag.Piece)) === (generation | Tag.Piece)) visit(piece, generation);
  }
}

export function repairIndex(table: Table, lock: number): void {
  if (lock === Top.CensusLock) retakeCensus(table);
  else repairStripe(table, lock);
}

function repairStripe(table: Table, stripe: number): void {
  const heads = table.headsOf(stripe);
  const linked = new Set<ObjectNumber>();
  for (const head of heads) for (let piece = head; piece !== 0; piece = table.nextPiece(piece)) linked.add(piece);
  forEachLivePiece(table, (piece: ObjectNumber, generation: number): void => {
    // If the hash is already that of a later object in the entry, the generation no longer matches.
    if (table.stripeOf(table.hashOf(piece)) === stripe && !linked.has(piece)) table.objects.end(piece, generation);
  });
  const { count, tally, earliest } = survey(table, heads);
  table.set(stripe + Stripe.PlainBytes, tally.plainBytes);
  table.set(stripe + Stripe.StoredBytes, tally.storedBytes);
  table.set(stripe + Stripe.SamePages, tally.samePages);
  table.set(stripe + Stripe.HugePages, tally.hugePages);
  table.set(stripe + Stripe.Earliest, 0);
  noteExpiry(table, stripe, earliest);
  recount(table, stripe, count);
}

/** Repairs every stripe whose owner is gone. The caller holds no lock. */
export function mendIndex(table: Table): void {
  table.locks.mend(Top.CensusLock);
  for (let number = 0; number < table.layout.stripeCount; number++) table.locks.mend(table.stripeAt(number));
}

/** Repairs the index if the pool has recovered from something since this thread last looked. */
export function followRecoveries(table: Table): void {
  table.peers.onRecovery(mendIndex, table);
}

/** Cleans up after dead threads in the midst of a call. */
export function recoverOthers(table: Table): void {
  mendIndex(table);
  table.peers.recoverFully();
}
