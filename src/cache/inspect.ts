/** Reads the whole index: its statistics, its keys and its invariants. */
import { corrupt } from '../errors.js';
import { exists } from '../heap/objects.js';
import { type EntryIndex, Header, State } from '../layout.js';
import { locked } from '../sync/lock.js';
import { pageStats } from '../upkeep/stats.js';
import { addTally, emptyTally, mmStatOf } from '../zram/mm-stat.js';
import { Node, Stripe, Tag, Top } from './annex.js';
import { accountOf, USUAL_KEY_END } from './buckets.js';
import { hashOfKey } from './hash.js';
import { loadStart } from './pieces.js';
import { incoming, keyOf } from './record.js';
import { forEachLivePiece, survey } from './repair.js';
import type { SharedCacheStats } from './stats-types.js';
import { earlier, hitsWord, isDue, type Table } from './table.js';

/** With no lock, so it is exact only when no other thread is in a call. */
export function collectCacheStats(table: Table): SharedCacheStats {
  const { heap } = table;
  const tally = emptyTally();
  for (const stripe of table.stripes()) addTally(tally, accountOf(table, stripe));
  const sum = (word: Stripe): number => {
    let total = 0;
    for (const stripe of table.stripes()) total += table.get(stripe + word);
    return total;
  };
  let hits = sum(Stripe.Hits);
  for (let seat = table.threads.top; seat > 0; seat--) hits += table.get(hitsWord(table.layout, seat));
  // The tables of pieces and of expiries are touched only by caches that use them.
  const uses = table.words[Top.Uses];
  const perNode = Node.Words * 4 + 1 + (uses & Tag.Continued ? 4 : 0) + (uses & Tag.Expires ? 8 : 0);
  return {
    entries: table.words[Top.Entries],
    hits,
    misses: sum(Stripe.Misses),
    evictions: sum(Stripe.Evictions),
    expirations: sum(Stripe.Expirations),
    indexBytes: table.layout.nodes + heap.words[Header.EntryTop] * perNode,
    mmStat: mmStatOf(tally, sum(Stripe.HugePagesEver), { ...heap.settings, ...pageStats(heap) }),
  };
}

/** The keys of a stripe that have not expired. The caller holds its lock. */
export function keysOf(table: Table, stripe: number): string[] {
  const current = table.headsOf(stripe).filter((head: EntryIndex): boolean => !isDue(table.expiryOf(head)));
  return current.map((head: EntryIndex): string => keyAt(table, head));
}

function keyAt(table: Table, head: EntryIndex): string {
  loadStart(table, head, USUAL_KEY_END);
  return keyOf(incoming);
}

/** Checks one stripe at a time, so that other threads can go on. Throws `ERR_ZS_CORRUPT`. */
export function checkIndex(table: Table): void {
  // A piece that is live now, and still is when its stripe is locked, must be linked then.
  const liveByStripe = new Map<number, [piece: EntryIndex, generation: number][]>();
  forEachLivePiece(table, (piece: EntryIndex, generation: number): void => {
    const stripe = table.stripeOf(table.hashOf(piece));
    const live = liveByStripe.get(stripe) ?? [];
    live.push([piece, generation]);
    liveByStripe.set(stripe, live);
  });
  for (const stripe of table.stripes()) {
    const fault = locked(table, stripe, () => checkStripe(table, stripe, liveByStripe.get(stripe) ?? []), undefined);
    if (fault !== undefined) throw corrupt(table.name, `in the index, ${fault}`);
  }
  if (!locked(table, Top.CensusLock, isCensusRight, undefined)) {
    throw corrupt(table.name, "in the index, the count of entries is not the sum of the stripes'");
  }
}

function checkStripe(table: Table, stripe: number, live: readonly [EntryIndex, number][]): string | undefined {
  const linked = new Set<EntryIndex>();
  const fault = checkChains(table, stripe, linked);
  if (fault !== undefined) return fault;
  for (const [piece, generation] of live) {
    if (!linked.has(piece) && exists(table.heap, piece, generation)) return `object ${piece} belongs to no entry`;
  }
  const heads = table.headsOf(stripe);
  const keys = new Set<string>();
  for (const head of heads) {
    keys.add(keyAt(table, head));
    if (hashOfKey(table, incoming) !== table.hashOf(head)) return `entry ${head} does not have its key's hash`;
  }
  if (keys.size !== heads.length) return 'a key has two entries';
  const { count, tally, earliest } = survey(table, heads);
  if (table.words[stripe + Stripe.Count] !== count) return `a stripe does not count its ${count} entries`;
  if (JSON.stringify(accountOf(table, stripe)) !== JSON.stringify(tally))
    return "a stripe's sizes are not its entries'";
  const noted = table.get(stripe + Stripe.Earliest);
  const overall = locked(table, Top.CensusLock, (): number => table.get(Top.Earliest), undefined);
  const isNoted = earlier(noted, earliest) === noted && earlier(overall, noted) === overall;
  return isNoted ? undefined : 'an entry expires before the earliest time that is noted';
}

function checkChains(table: Table, stripe: number, linked: Set<EntryIndex>): string | undefined {
  const first = table.firstBucket(stripe);
  for (let bucket = first; bucket < first + table.bucketsPerStripe; bucket++) {
    for (let head = table.first(bucket); head !== 0; head = table.next(head)) {
      for (let piece = head; piece !== 0; piece = table.nextPiece(piece)) {
        const tag = table.tagOf(piece);
        if (piece >>> 0 > table.heap.maxObjects || !exists(table.heap, piece, tag & State.GenerationMask)) {
          return `bucket ${bucket} leads to object ${piece}, which is not live`;
        }
        if (linked.has(piece)) return `object ${piece} is linked twice`;
        if (table.bucketOf(table.hashOf(piece)) !== bucket) return `object ${piece} is in the wrong bucket`;
        if (((tag & Tag.Head) !== 0) !== (piece === head)) return `object ${piece} is in the wrong place of its entry`;
        linked.add(piece);
      }
    }
  }
  return undefined;
}

function isCensusRight(table: Table): boolean {
  let entries = 0;
  for (const stripe of table.stripes()) entries += table.words[stripe + Stripe.Count];
  return entries === table.words[Top.Entries] && entries <= table.settings.maxEntries;
}
