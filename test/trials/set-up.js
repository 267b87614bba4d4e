/** Packs the project and installs the tarball outside the checkout, once for all the trials. */
import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';

const root = fileURLToPath(new URL('../..', import.meta.url));

export default function setUp({ provide }) {
  const folder = mkdtempSync(join(tmpdir(), 'zsmalloc-trials-'));
  const app = join(folder, 'app');
  execFileSync('npm', ['pack', '--pack-destination', folder], { cwd: root, stdio: 'pipe' });
  const tarball = join(folder, readdirSync(folder)[0]);
  mkdirSync(app);
  writeFileSync(join(app, 'package.json'), '{ "private": true, "type": "module" }');
  execFileSync('npm', ['install', '--prefer-offline', tarball], { cwd: app, stdio: 'pipe' });
  cpSync(join(root, 'test/trials/fixtures'), app, { recursive: true });
  cpSync(join(root, 'test/support/data.js'), join(app, 'data.js'));
  // The package shows no lock, so the workers that hold one get a copy of the code that does.
  const contents = "export { heapOf, Pool } from './pool/pool.js'; export { locked } from './sync/lock.js';";
  const stdin = { contents, resolveDir: join(root, 'dist/src') };
  buildSync({ stdin, bundle: true, format: 'esm', outfile: join(app, 'internals.js') });
  provide('app', app);
  provide('tarball', tarball);
  return () => rmSync(folder, { recursive: true, force: true });
}
