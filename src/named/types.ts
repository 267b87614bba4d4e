/** The public types of `open`. */

/** What `open` takes beside the options of `create`. */
export interface OpenOptions {
  /** Where the memory's file lies. It should be on a tmpfs. Default `'/dev/shm'`. */
  directory?: string | undefined;
  /**
   * What to do if the name's memory is of another kind, other options or another layout. `'throw'`, the default, changes
   * nothing. `'replace'` gives the name to new, empty memory, while those that have the old one work on in it.
   */
  ifDifferent?: 'throw' | 'replace' | undefined;
}
