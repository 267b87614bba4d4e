/** Counts stored pages, and reports them as the `mm_stat` file of Linux's zram does. */
import { Form } from './page-codec.js';

/** zram's `mm_stat`, by its column names and in its order. */
export interface MmStat {
  /** Bytes stored, before compression. */
  orig_data_size: number;
  /** Bytes after compression. A page kept raw counts whole, and a same-filled one not at all. */
  compr_data_size: number;
  /** Pages in use, in bytes. */
  mem_used_total: number;
  /** The capacity. */
  mem_limit: number;
  /** The peak of `mem_used_total`. */
  mem_used_max: number;
  /** Pages made of one repeated word. */
  same_pages: number;
  /** Pages that compaction has freed. */
  pages_compacted: number;
  /** Pages kept raw because they compress to the huge size or more. */
  huge_pages: number;
  /** The same, counted since the start. */
  huge_pages_since: number;
}

/** What some stored data adds to `mm_stat`. */
export interface Tally {
  plainBytes: number;
  storedBytes: number;
  samePages: number;
  hugePages: number;
}

export function emptyTally(): Tally {
  return { plainBytes: 0, storedBytes: 0, samePages: 0, hugePages: 0 };
}

export function addTally(sum: Tally, part: Tally): void {
  sum.plainBytes += part.plainBytes;
  sum.storedBytes += part.storedBytes;
  sum.samePages += part.samePages;
  sum.hugePages += part.hugePages;
}

export function countPage(tally: Tally, form: Form, plainBytes: number, storedBytes: number): void {
  tally.plainBytes += plainBytes;
  if (form === Form.Same) tally.samePages++;
  else tally.storedBytes += storedBytes;
  if (form === Form.Huge) tally.hugePages++;
}

type PoolFigures = Record<'pageSize' | 'capacity' | 'pagesUsed' | 'pagesUsedMax' | 'pagesCompacted', number>;

export function mmStatOf(tally: Tally, hugePagesEver: number, pool: PoolFigures): MmStat {
  return {
    orig_data_size: tally.plainBytes,
    compr_data_size: tally.storedBytes,
    mem_used_total: pool.pagesUsed * pool.pageSize,
    mem_limit: pool.capacity,
    mem_used_max: pool.pagesUsedMax * pool.pageSize,
    same_pages: tally.samePages,
    pages_compacted: pool.pagesCompacted,
    huge_pages: tally.hugePages,
    huge_pages_since: hugePagesEver,
  };
}
