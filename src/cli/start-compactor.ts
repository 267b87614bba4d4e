/** Starts the compactor for the subcommands, which use `releaseMemory` where it is available. */
import { type Compactor, type CompactorOptions, startCompactor } from '../compactor/index.js';
import { hasCode } from '../errors.js';
import type { Pool } from '../index.js';

let lacksKoffi = false;

/**
 * Starts a compactor that gives memory back if it can. `options` is called for each try, since a worker cannot be
 * reused.
 */
export async function startReleasingCompactor(
  pool: Pool,
  options: () => CompactorOptions = () => ({}),
): Promise<Compactor> {
  const releaseMemory = !lacksKoffi;
  try {
    return await startCompactor(pool, { ...options(), releaseMemory });
  } catch (error) {
    if (!releaseMemory || !hasCode(error, 'ERR_ZS_UNSUPPORTED')) throw error;
    lacksKoffi = true;
    return startReleasingCompactor(pool, options);
  }
}
