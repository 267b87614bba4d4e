import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { memoryFolder, root, SEED } from '../support/helpers.js';

/** Runs a scenario under `command`, such as `['deno', 'run', '--allow-all']`, and returns what it printed. */
export async function runScenario([runtime, ...flags], name, scale = 1) {
  const args = [...flags, join(root, 'test/named/program.js'), name, memoryFolder(), `${SEED}`, `${scale}`];
  const env = { ...process.env, NO_COLOR: '1', DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' };
  return (await promisify(execFile)(runtime, args, { env, timeout: 230_000 })).stdout;
}
