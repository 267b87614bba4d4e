import type { MmStat } from '../../zram/mm-stat.js';

export interface SharedCacheStats {
  entries: number;
  /** Calls of `get`, `getString` and `getInto` that found their key, and that did not. */
  hits: number;
  misses: number;
  evictions: number;
  expirations: number;
  /** The index's memory, up to its high-water marks. The pool's own is in `pool.stats().metadataBytes`. */
  indexBytes: number;
  mmStat: MmStat;
}
