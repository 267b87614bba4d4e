/**
 * The compaction work that one thread owes for the pages that it has taken. The page allocator reports the pages, and
 * `maintenance/slices.ts` does the work.
 */
export class CompactionDebt {
  #newPages: number = 0;
  #entries: number = 0;

  /** Whether the thread has taken pages that it has not been charged for yet. */
  get hasNewPages(): boolean {
    return this.#newPages > 0;
  }

  /** The number of handle entries that the thread still has to sweep. */
  get entries(): number {
    return this.#entries;
  }

  addPages(count: number): void {
    this.#newPages += count;
  }

  /** Turns the new pages into entries to sweep. The debt never exceeds `limit`. */
  charge(entriesPerPage: number, limit: number): void {
    this.#entries = Math.min(limit, this.#entries + Math.ceil(this.#newPages * entriesPerPage));
    this.#newPages = 0;
  }

  pay(entries: number): void {
    this.#entries = Math.max(0, this.#entries - entries);
  }

  cancel(): void {
    this.#entries = this.#newPages = 0;
  }
}
