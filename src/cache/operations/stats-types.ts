/** Declares what `SharedCache.stats` returns. */
import type { MmStat } from '../../zram/mm-stat.js';

export interface SharedCacheStats {
  /** Those that have not expired. */
  entries: number;
  /** Reads, in all threads, that found their key. A `fetch` that waits for another's load is one. */
  hits: number;
  /** Reads that did not. */
  misses: number;
  /** Entries that were removed to make room. */
  evictions: number;
  /** Entries that were removed because they had expired. */
  expirations: number;
  /** The index's memory, up to its high-water marks. The pool's own is in `pool.stats().metadataBytes`. */
  indexBytes: number;
  /** The memory of keys and values. */
  mmStat: MmStat;
}
