/** Names the entries that no snapshot holds. */

/**
 * The keys of a near cache's copies start with this. A copy is valid only while Redis can still end it, which it cannot
 * do in a file.
 */
export const UNSAVED_PREFIX: string = '\0zs-near:';
