import { type Compactor, type CompactorOptions, startCompactor } from '../compactor/index.js';
import { hasCode } from '../errors.js';
import type { Pool } from '../index.js';

let lacksKoffi = false;

/** A compactor that gives memory back if it can. `options` is called for each try, since a worker serves only one. */
export async function startReleasing(pool: Pool, options: () => CompactorOptions = () => ({})): Promise<Compactor> {
  const releaseMemory = !lacksKoffi;
  try {
    return await startCompactor(pool, { ...options(), releaseMemory });
  } catch (error) {
    if (!releaseMemory || !hasCode(error, 'ERR_ZS_UNSUPPORTED')) throw error;
    lacksKoffi = true;
    return startReleasing(pool, options);
  }
}
