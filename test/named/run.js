import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { memoryFolder, root, SEED } from '../support/helpers.js';

/** Runs a scenario under `command`, such as `['deno', 'run', '--allow-all']`, and returns what it printed. */
export async function runScenario([runtime, ...flags], name, scale = 1) {
  const args = [...flags, join(root, 'test/named/program.js'), name, memoryFolder(), `${SEED}`, `${scale}`];
  // Node would read any extra certificates at each of its many starts, which takes longer than the start itself.
  const env = { ...process.env, NODE_EXTRA_CA_CERTS: '', NO_COLOR: '1', DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' };
  return (await promisify(execFile)(runtime, args, { env, timeout: Math.max(230_000, 5500 * scale) })).stdout;
}
