import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { root } from '../support/helpers.js';

test("the cache's and the channel's types take what works, and refuse what would throw", () => {
  const flags = '--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --target es2022 --types node';
  const { status, stdout, stderr } = spawnSync(
    process.execPath,
    [
      join(root, 'node_modules/typescript/bin/tsc'),
      ...flags.split(' '),
      'test/package/fixtures/cache-types.ts',
      'test/package/fixtures/channel-types.ts',
    ],
    { cwd: root, encoding: 'utf8' },
  );
  expect([stdout + stderr, status]).toEqual(['', 0]);
});
