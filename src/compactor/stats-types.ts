export interface CompactorStats {
  /** Those that `threshold` started, and those of `compactNow`. */
  passes: number;
  objectsMoved: number;
  pagesFreed: number;
  /** The longest that it has held a class's lock. */
  longestLockHoldMs: number;
}
