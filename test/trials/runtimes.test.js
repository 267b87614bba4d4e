import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, inject, test } from 'vitest';
import { root } from '../support/helpers.js';
import { run } from '../support/trials.js';

test.each([
  ['Node 20', 'node20/bin/node'],
  ['Node 22', 'node22/bin/node'],
  ['Node 24', 'node24/bin/node'],
  ['Node 26', 'node26/bin/node'],
  ['Bun', '@oven/bun-linux-x64/bin/bun'],
  ['Deno', '@deno/linux-x64-glibc/deno', 'run', '--allow-all'],
])('%s runs workers, the compactor and the cache, and survives a kill', async (_, path, ...flags) => {
  const program = join(root, 'test/runtimes/node_modules', path);
  expect(existsSync(program), 'run: npm ci --prefix test/runtimes --ignore-scripts --no-bin-links').toBe(true);
  const result = JSON.parse(await run(inject('app'), program, ...flags, 'runtime.js'));
  expect(result).toEqual({ pagesUsed: 0, threads: 1, survivesKill: true });
});
