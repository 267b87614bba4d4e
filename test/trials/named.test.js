/** Named memory between real processes of each runtime, and on a file system that is too small. */
import { describe, expect, inject, test } from 'vitest';
import { runScenario } from '../named/run.js';
import { SCENARIOS } from '../named/scenarios.js';
import { memoryFolder, root, SEED } from '../support/helpers.js';
import { installed, run } from '../support/trials.js';

const node = (version) => installed(`node${version}/bin/node`);
const BUN = [installed('@oven/bun-linux-x64/bin/bun')];

describe.each([
  ['Node 20', [node(20)]],
  ['Node 22', [node(22)]],
  ['Node 24', [node(24)]],
  ['Node 26, through node:ffi', [node(26), '--no-addons', '--no-warnings']],
  ['Bun', BUN],
  ['Deno', [installed('@deno/linux-x64-glibc/deno'), 'run', '--allow-all']],
])(`%s (SEED=${SEED})`, (_, command) => {
  test.each(Object.keys(SCENARIOS))('%s', async (name) => {
    expect(await runScenario(command, name)).toBe('passed\n');
  });
});

/** Each visit starts a process and more than one worker, so thousands take minutes. */
const VISITS = Number(process.env.VISITS ?? 200);

test(`${VISITS} processes and more workers come and go`, { timeout: 1200 * VISITS }, async () => {
  const name = 'processes and workers come and go, and use nothing up';
  expect(await runScenario([process.execPath], name, VISITS / 5)).toBe('passed\n');
});

const evaluate = (body) => ['--input-type=module', '-e', `import { Pool } from 'zsmalloc'; ${body}`];
const report = (call) => `try { ${call} } catch (error) { console.log(error.code, error.message); }`;

test('a tmpfs that is too small is named, keeps nothing, and never gives SIGBUS', async () => {
  const directory = memoryFolder();
  const open = (name, mib) => `Pool.open('${name}', { directory: '${directory}', capacity: ${mib} * 2 ** 20 })`;
  const script = `import * as fs from 'node:fs';
    ${report(open('large', 16))}
    const { bfree, blocks } = fs.statfsSync('${directory}');
    console.log(fs.readdirSync('${directory}'), bfree === blocks);
    const pool = ${open('small', 4)};
    try { fs.writeFileSync('${directory}/filler', Buffer.alloc(2 ** 23)); } catch (error) { console.log(error.code); }
    const scope = pool.openScope();
    for (let i = 0; i < 2 ** 15; i++) scope.calloc(128);
    console.log(pool.totalPages);`;
  const mounted = `mount -t tmpfs -o size=8m none ${directory} && exec "$@"`;
  const command = ['--map-root-user', '--mount', 'sh', '-c', mounted, 'sh', process.execPath, ...evaluate(script)];
  expect(await run(root, 'unshare', ...command)).toMatch(
    /^ERR_ZS_OUT_OF_MEMORY "large" needs \d+ bytes \(20 MiB\).*--shm-size.*\n\[\] true\nENOSPC\n1024\n$/,
  );
});

test('a size that would end the process is refused first', async () => {
  const script = report(`Pool.open('x', { directory: '${memoryFolder()}', capacity: 2 ** 32 })`);
  for (const runtime of [node(20), ...BUN])
    expect(await run(root, runtime, ...evaluate(script))).toMatch(/^ERR_ZS_UNSUPPORTED .*4 GiB/);
});

test('an application without koffi is told to install it', async () => {
  expect(await run(inject('app'), node(24), ...evaluate(report("Pool.open('x')")))).toMatch(
    /^ERR_ZS_UNSUPPORTED .*npm install koffi/,
  );
});
