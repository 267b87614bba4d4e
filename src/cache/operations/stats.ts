/** Adds up the counters of all stripes and threads, for `SharedCache.stats`. */
import { addTally, emptyTally, mmStatOf } from '../../zram/mm-stat.js';
import { tallyOfStripe } from '../table/buckets.js';
import { hitsWord, type Table } from '../table/table.js';
import { Node, Stripe, Tag, Top } from '../table/words.js';
import type { SharedCacheStats } from './stats-types.js';

/** It takes no lock, so the result is exact only when no other thread is in a call. */
export function collectCacheStats(table: Table, entries: number): SharedCacheStats {
  table.space.flushThreadCache();
  const tally = emptyTally();
  for (const stripe of table.stripes()) addTally(tally, tallyOfStripe(table, stripe));
  const sum = (word: Stripe): number => {
    let total = 0;
    for (const stripe of table.stripes()) total += table.get(stripe + word);
    return total;
  };
  let hits = sum(Stripe.Hits);
  for (let threadSlot = table.peers.topThreadSlot; threadSlot > 0; threadSlot--)
    hits += table.get(hitsWord(table.layout, threadSlot));
  // The tables of pieces, of expiries and of deadlines are touched only by caches that use them.
  const uses = table.words[Top.TagsUsed];
  const perNode = Node.Words * 4 + 1 + (uses & Tag.Continued ? 4 : 0) + (uses & Tag.Expires ? 8 : 0);
  const unusedThreadSlots = (table.poolSettings.maxThreads - table.peers.topThreadSlot) * 128;
  return {
    entries,
    hits,
    misses: sum(Stripe.Misses),
    evictions: sum(Stripe.Evictions),
    expirations: sum(Stripe.Expirations),
    indexBytes:
      (uses & Tag.Expires ? table.layout.nodes : table.layout.deadlines) -
      unusedThreadSlots +
      table.objects.top * perNode,
    mmStat: mmStatOf(tally, sum(Stripe.HugePagesEver), { ...table.poolSettings, ...table.space.pageStats() }),
  };
}
