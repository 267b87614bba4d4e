/** Rebuilds a stripe or the census after its lock's owner stopped midway. The chains are the truth. */
import { hasHandle } from '../handle.js';
import { end } from '../heap/objects.js';
import { Entry, type EntryIndex, Header, State } from '../layout.js';
import { Lock, mend } from '../sync/lock.js';
import { recoverFully } from '../upkeep/recover.js';
import { addTally, emptyTally, type Tally } from '../zram/mm-stat.js';
import { Stripe, Tag, Top } from './annex.js';
import { USUAL_KEY_END } from './buckets.js';
import { noteExpiry, recount, retakeCensus } from './census.js';
import { loadStart, recordBytes } from './pieces.js';
import { incoming, tallyOf } from './record.js';
import { earlier, type Table } from './table.js';

/** What a stripe's records add up to. */
export interface Survey {
  readonly count: number;
  readonly tally: Tally;
  readonly earliest: number;
}

export function survey(table: Table, heads: readonly EntryIndex[]): Survey {
  const tally = emptyTally();
  let earliest = 0;
  for (const head of heads) {
    loadStart(table, head, USUAL_KEY_END);
    addTally(tally, tallyOf(incoming, recordBytes(table, head)));
    earliest = earlier(earliest, table.expiryOf(head));
  }
  return { count: heads.length, tally, earliest };
}

/** Calls `visit` with each piece that is live, and its generation. */
export function forEachLivePiece(table: Table, visit: (piece: EntryIndex, generation: number) => void): void {
  const { heap } = table;
  for (let piece = Atomics.load(heap.words, Header.EntryTop); piece > 0; piece--) {
    // Pairs with `publish`, so the node is as new as the state, or newer.
    const state = Atomics.load(heap.words, heap.entryRecord(piece) + Entry.State);
    const generation = state & State.GenerationMask;
    const tag = table.tagOf(piece) & (State.GenerationMask | Tag.Piece);
    if (hasHandle(state) && tag === (generation | Tag.Piece)) visit(piece, generation);
  }
}

export function repairIndex(table: Table, lock: number): void {
  // The last owner has probably left drafts and pins in the pool. The next call looks.
  table.heap.unfinished++;
  if (lock === Top.CensusLock) retakeCensus(table);
  else repairStripe(table, lock);
}

function repairStripe(table: Table, stripe: number): void {
  const heads = table.headsOf(stripe);
  const linked = new Set<EntryIndex>();
  for (const head of heads) for (let piece = head; piece !== 0; piece = table.nextPiece(piece)) linked.add(piece);
  forEachLivePiece(table, (piece: EntryIndex, generation: number): void => {
    // If the hash is already that of a later object in the entry, the generation no longer matches.
    if (table.stripeOf(table.hashOf(piece)) === stripe && !linked.has(piece)) end(table.heap, piece, generation);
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
  mend(table, Top.CensusLock);
  for (let number = 0; number < table.layout.stripeCount; number++) {
    const stripe = table.stripeAt(number);
    if (table.words[stripe] !== Lock.Free) mend(table, stripe);
  }
}

/** Repairs the index if the pool has recovered from something since this thread last looked. */
export function followRecoveries(table: Table): void {
  const recoveries = table.heap.words[Header.Recoveries];
  if (recoveries === table.recoveriesSeen) return;
  mendIndex(table);
  table.recoveriesSeen = recoveries;
}

/** Cleans up after dead threads in the midst of a call. */
export function recoverOthers(table: Table): void {
  mendIndex(table);
  recoverFully(table.heap, false);
}
