/** The public types of a pool's statistics. */

/** One row of the `classes` table. */
export interface ClassStats {
  /** As `lookupClassIndex` gives it. */
  index: number;
  /** The size of a slot, and so of the largest object in the class. */
  size: number;
  /** The pages of one zspage: a chain of them that is cut into slots. */
  pagesPerZspage: number;
  /** The slots of one zspage. */
  objsPerZspage: number;
  /** Zspages in each of the 11 fullness groups, from 10% to 100%. */
  fullness: number[];
  /** Slots in the class's zspages. */
  objAllocated: number;
  /** Objects that users hold, by a handle or by a mapping. */
  objUsed: number;
  /** The pages of all its zspages. */
  pagesUsed: number;
  /** Pages that compaction could free. */
  freeable: number;
  /** Empty slots that other threads keep ready: not used, and not freeable. */
  objCached: number;
}

export interface PoolStats {
  /** As the pool was created. */
  name: string;
  /** As the pool was created. */
  pageSize: number;
  /** As the pool was created. */
  capacity: number;
  /** Threads that are attached and not known to be dead. */
  threads: number;
  /** Live objects. */
  objects: number;
  /** The sum of their sizes. */
  bytesStored: number;
  /** The pages in use now. */
  pagesUsed: number;
  /** The most that ever were. */
  pagesUsedMax: number;
  /** Pages that compaction has ever freed. */
  pagesCompacted: number;
  /** Pages that compaction could free now. */
  freeablePages: number;
  /** The memory that the pool's own records have taken so far, on top of the pages. */
  metadataBytes: number;
  /** A row for each size class, by rising index. */
  classes: ClassStats[];
}
