/** One row of the `classes` table. */
export interface ClassStats {
  index: number;
  /** The size of a slot. */
  size: number;
  pagesPerZspage: number;
  objsPerZspage: number;
  /** Zspages in each of the 11 fullness groups, from 10% to 100%. */
  fullness: number[];
  /** Slots in the class's zspages. */
  objAllocated: number;
  /** Objects that users hold, by a handle or by a mapping. */
  objUsed: number;
  pagesUsed: number;
  /** Pages that compaction could free. */
  freeable: number;
  /** Slots ready in other threads' caches: not used, and not freeable. */
  objCached: number;
}

export interface PoolStats {
  name: string;
  pageSize: number;
  capacity: number;
  /** Threads that are attached and not known to be dead. */
  threads: number;
  /** Live objects. */
  objects: number;
  /** The sum of their sizes. */
  bytesStored: number;
  pagesUsed: number;
  pagesUsedMax: number;
  /** Pages that compaction has ever freed. */
  pagesCompacted: number;
  freeablePages: number;
  /** Touched so far, outside the pages. */
  metadataBytes: number;
  /** Every class that is not merged away, by rising index. */
  classes: ClassStats[];
}
