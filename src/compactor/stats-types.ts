/** The type of a compactor's statistics. It has its own file so that the public types import no internal ones. */
export interface CompactorStats {
  /** Passes that `threshold` or `compactNow` started. */
  passes: number;
  /** Objects that it has moved. */
  objectsMoved: number;
  /** Pages that its moves have made free for any size. */
  pagesFreed: number;
  /** Bytes that it has given back to the operating system, in all. 0 without `releaseMemory`. */
  bytesReleased: number;
  /** The longest that it has held a lock on objects of one size. */
  longestLockHoldMs: number;
}
