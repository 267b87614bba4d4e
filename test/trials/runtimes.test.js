import { spawnSync } from 'node:child_process';
import { closeSync, existsSync, openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, inject, test } from 'vitest';
import { tempFolder } from '../support/helpers.js';
import { installed, run } from '../support/trials.js';

const app = inject('app');
const PASSED = { pagesUsed: 0, threads: 1, survivesKill: true };
const STRESS = ['node_modules/zsmalloc/dist/lib/cli.js', 'stress', '--kill', '--threads', '2', '--seconds'];

test.each([
  ['Node 20', 'node20/bin/node'],
  ['Node 22', 'node22/bin/node'],
  ['Node 24', 'node24/bin/node'],
  ['Node 26', 'node26/bin/node'],
  ['Bun', '@oven/bun-linux-x64/bin/bun'],
  ['Deno', '@deno/linux-x64-glibc/deno', 'run', '--allow-all'],
])('%s runs the self-checking test, and survives a kill', async (_, path, ...flags) => {
  expect(JSON.parse(await run(app, installed(path), ...flags, 'runtime.js'))).toEqual(PASSED);
});

// The application has no koffi.
test.each([
  ['Node 24', /^ERR_ZS_UNSUPPORTED .*npm install koffi/, 'node24/bin/node'],
  ['Node 26', /^true true true/, 'node26/bin/node'],
  ['Bun', /^true true true/, '@oven/bun-linux-x64/bin/bun'],
  ['Deno', /^true true true/, '@deno/linux-x64-glibc/deno', 'run', '--allow-all'],
])('%s gives memory back by its own means, or says what to install', async (_, outcome, path, ...flags) => {
  expect(await run(app, installed(path), ...flags, 'release.js')).toMatch(outcome);
});

/** `node(...args)` runs that system's Node in the application, and resolves to what it printed. */
function trySystem(system, node) {
  test('is that system', async () => {
    expect(await node('-p', 'process.platform + process.arch')).toBe(`${system}\n`);
  });

  test('runs the self-checking test, and survives a kill', async () => {
    expect(JSON.parse(await node('runtime.js'))).toEqual(PASSED);
  });

  test('passes the stress test, with kills', async () => {
    expect(await node(...STRESS, '6')).toMatch(/Passed: .* [1-9]\d* workers/);
  });
}

describe('ARM64 Node under QEMU', () => {
  trySystem('linuxarm64', (...args) =>
    run(app, 'qemu-aarch64', '-L', '/usr/aarch64-linux-gnu', installed('node-arm64/bin/node'), ...args),
  );
});

describe("Windows' Node under Wine", () => {
  const env = { ...process.env, NO_COLOR: '1', WINEPREFIX: join(app, '../wine'), WINEDEBUG: '-all' };
  // Wine would otherwise offer to download its own Mono and Gecko.
  env.WINEDLLOVERRIDES = 'mscoree,mshtml=';
  beforeAll(() => {
    expect(spawnSync('wine', ['winecfg', '-v', 'win10'], { env, stdio: 'ignore' }).status).toBe(0);
  });
  afterAll(() => existsSync(env.WINEPREFIX) && spawnSync('wineserver', ['-k', '-w'], { env }));

  trySystem('win32x64', async (...args) => {
    // Node under Wine cannot write to a pipe.
    const path = join(tempFolder(), 'output');
    const file = openSync(path, 'w');
    const options = { cwd: app, env, stdio: ['ignore', file, file], timeout: 100_000 };
    const { status } = spawnSync('wine', [installed('node-windows/node.exe'), ...args], options);
    closeSync(file);
    expect(status, readFileSync(path, 'utf8')).toBe(0);
    return readFileSync(path, 'utf8');
  });
});
