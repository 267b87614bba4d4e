/** What the compiler cannot do: bundle two workers, and add the entries for `require`. */
import { chmodSync, cpSync, mkdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname, posix } from 'node:path';
import { buildSync } from 'esbuild';

const ENTRIES = ['src/index.js', 'src/cache/index.js', 'src/compactor/index.js', 'workers/compactor.js'];

function embedWorker(): void {
  const [script] = buildSync({
    entryPoints: ['dist/workers/compactor.js'],
    bundle: true,
    format: 'iife',
    target: 'es2022',
    minifyWhitespace: true,
    legalComments: 'inline',
    write: false,
  }).outputFiles;
  writeFileSync(
    'dist/src/compactor/worker-source.js',
    `export const WORKER_SOURCE = ${JSON.stringify(script.text)};\n`,
  );
}

/** `stress --kill` spends most of its time starting workers, and one file loads much faster than fifty. */
function bundleStressWorker(): void {
  const file = 'dist/workers/stress.js';
  buildSync({
    entryPoints: [file],
    outfile: file,
    allowOverwrite: true,
    bundle: true,
    format: 'esm',
    platform: 'node',
  });
}

/** `require` gets the very modules that `import` does. Only the types are copied, so that they count as CommonJS. */
function addRequireEntries(): void {
  rmSync('dist/cjs', { recursive: true, force: true });
  const isTypes = (path: string): boolean =>
    path.endsWith('.d.ts') || (statSync(path).isDirectory() && !path.endsWith('cli'));
  for (const folder of ['src', 'workers'])
    cpSync(`dist/${folder}`, `dist/cjs/${folder}`, { recursive: true, filter: isTypes });
  for (const task of ['pack', 'stress']) rmSync(`dist/cjs/workers/${task}.d.ts`);
  writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
  for (const entry of ENTRIES) {
    const file = `dist/cjs/${entry}`;
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, `module.exports = require('${posix.relative(dirname(file), `dist/${entry}`)}');\n`);
  }
}

embedWorker();
bundleStressWorker();
addRequireEntries();
chmodSync('dist/src/cli/main.js', 0o755);
