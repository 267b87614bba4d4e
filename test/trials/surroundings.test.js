/** The compactor and koffi in applications with preloads, permissions, bundles and their own koffi. */
import { cpSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { expect, inject, test } from 'vitest';
import { memoryFolder, root, tempFolder } from '../support/helpers.js';
import { installed, run } from '../support/trials.js';

const app = inject('app');
const RELEASED = /^true true true/;
const withOptions = (options, node, ...args) => run(app, 'env', `NODE_OPTIONS=${options}`, node, ...args);

test.each([
  ['--permission --allow-worker --allow-fs-read=*', /^ERR_ZS_UNSUPPORTED .*--allow-ffi/],
  ['--permission --allow-worker --allow-fs-read * --allow-ffi', RELEASED],
  ['--permission --allow-fs-read=*', /^ERR_ZS_UNSUPPORTED .*--allow-worker/],
  ['--no-experimental-ffi', /^ERR_ZS_UNSUPPORTED .*npm install koffi/],
])("the compactor has its parent's limits under %s", async (flags, outcome) => {
  const node = installed('node26/bin/node');
  expect(await run(app, node, ...flags.split(' '), 'release.js')).toMatch(outcome);
  expect(await withOptions(flags, node, 'release.js')).toMatch(outcome);
});

test.each(['node20', 'node26'])("the application's preloads do not run in the compactor, on %s", async (name) => {
  const preload = join(tempFolder(), 'a preload.cjs');
  writeFileSync(preload, "process.chdir('.');");
  const node = installed(`${name}/bin/node`);
  expect(await withOptions(`-r "${preload}"`, node, 'compact.js')).toBe('100 pages freed\n');
  expect(await run(app, node, '-r', preload, 'compact.js')).toBe('100 pages freed\n');
});

test('an application that depends on koffi 2 installs the package, gives memory back, and opens a name', async () => {
  const project = tempFolder();
  writeFileSync(join(project, 'package.json'), '{ "type": "module", "dependencies": { "koffi": "2.16.4" } }');
  await run(project, 'npm', 'install', '--prefer-offline', '--ignore-scripts', inject('tarball'));
  for (const file of ['release.js', 'data.js']) cpSync(join(app, file), join(project, file));
  expect(await run(project, process.execPath, 'release.js')).toMatch(RELEASED);
  const script = `const pool = require('zsmalloc').Pool.open('x', { directory: '${memoryFolder()}', capacity: 2 ** 20 });
    console.log(pool.readString(pool.put('text')));`;
  expect(await run(project, process.execPath, '-e', script)).toBe('text\n');
});

test('a CommonJS bundle finds the koffi beside it through a link, and when required from elsewhere', async () => {
  const [home, elsewhere] = [tempFolder(), tempFolder()];
  const outfile = join(home, 'bundle.cjs');
  const contents = `import { Pool } from 'zsmalloc';
    import { startCompactor } from 'zsmalloc/compactor';
    startCompactor(Pool.create({ capacity: 2 ** 20 }), { releaseMemory: true }).then((c) => console.log(c.releasesMemory));`;
  await build({ stdin: { contents, resolveDir: app }, bundle: true, platform: 'node', format: 'cjs', outfile });
  mkdirSync(join(home, 'node_modules'));
  symlinkSync(join(root, 'node_modules/koffi'), join(home, 'node_modules/koffi'));
  symlinkSync(outfile, join(elsewhere, 'link.cjs'));
  writeFileSync(join(elsewhere, 'main.cjs'), `require(${JSON.stringify(outfile)});`);
  for (const file of ['link.cjs', 'main.cjs']) expect(await run(elsewhere, process.execPath, file)).toBe('true\n');
});
