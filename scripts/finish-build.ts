/**
 * Makes what is shipped from the compiler's output: a few ES modules in `dist/lib`, and CommonJS in `dist/cjs` for
 * loaders that cannot require those. Every worker pays for the import, and few files load faster than many.
 *
 * Rollup joins the modules, because esbuild would turn `const` into `var`, whose value V8 does not compile in.
 * No name is shortened, so stack traces stay readable.
 */
import { chmodSync, cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { buildSync, transformSync } from 'esbuild';
import { type GetModuleInfo, type OutputOptions, type Plugin, rollup } from 'rollup';

const LIBRARY: Record<string, string> = {
  index: 'src/index',
  cache: 'src/cache/index',
  channel: 'src/channel/index',
  values: 'src/values/index',
  keyv: 'src/keyv/index',
  redis: 'src/redis/index',
  compactor: 'src/compactor/index',
  'compactor-worker': 'workers/compactor',
};
const COMMAND: Record<string, string> = {
  cli: 'src/cli/main',
  'pack-worker': 'workers/pack',
  'stress-worker': 'workers/stress',
  'stress-process-worker': 'workers/stress-process',
};

function embedWorker(): void {
  const [script] = buildSync({
    entryPoints: ['dist/workers/compactor.js'],
    bundle: true,
    format: 'iife',
    target: 'es2022',
    minifyWhitespace: true,
    lineLimit: 160,
    legalComments: 'inline',
    define: { 'import.meta.url': 'undefined' },
    write: false,
  }).outputFiles;
  writeFileSync(
    'dist/src/compactor/worker-source.js',
    `export const WORKER_SOURCE = ${JSON.stringify(script.text)};\n`,
  );
}

/** The bundles lie side by side, so the files that the source names by a relative URL have other paths. */
const flatPaths: Plugin = {
  name: 'flat paths',
  transform: (code: string): string =>
    code
      .replace(/'(?:\.\.\/)+workers\/([\w-]+)\.js'/g, "'./$1-worker.js'")
      .replace("'../../../package.json'", "'../../package.json'"),
};

const noComments: Plugin = {
  name: 'no comments',
  transform: (code: string): string => transformSync(code, { legalComments: 'none' }).code,
};

/**
 * Strips the whitespace from the core chunk, which every worker loads. It would add a twentieth to the time of the
 * import.
 */
const noBlanks: Plugin = {
  name: 'no blanks',
  renderChunk: (code: string, { name }): string =>
    name === 'core' ? transformSync(code, { minifyWhitespace: true, lineLimit: 100 }).code : code,
};

/** The cache and the channel both load these. They share one chunk, since each file adds to the time of an import. */
const EXTENSION: string[] = [
  'extension/event-count',
  'extension/region',
  'extension/thread-context',
  'encodings/encodings',
  'platform/abort',
].map((path: string): string => resolve(`dist/src/${path}.js`));

/** Everything that the allocator's entry needs goes into one chunk, even if other entries use only some of it. */
function coreModules(getModuleInfo: GetModuleInfo): Set<string> {
  const core = new Set(getModuleInfo(resolve('dist/src/index.js'))?.importedIds);
  for (const module of core) for (const imported of getModuleInfo(module)?.importedIds ?? []) core.add(imported);
  return core;
}

async function bundle(entries: Record<string, string>, output: OutputOptions): Promise<void> {
  const build = await rollup({
    input: Object.fromEntries(Object.entries(entries).map(([name, path]) => [name, `dist/${path}.js`])),
    external: (id: string): boolean => /^(node:.*|comlink|msgpackr\/.*|piscina)$/.test(id),
    plugins: [flatPaths, noComments, noBlanks],
    onwarn: ({ message }): never => {
      throw new Error(message);
    },
  });
  let core: Set<string> | undefined;
  await build.write({
    ...output,
    manualChunks: (id, { getModuleInfo }): string | undefined => {
      core ??= coreModules(getModuleInfo);
      if (core.has(id)) return 'core';
      return EXTENSION.includes(id) ? 'extension' : undefined;
    },
    chunkFileNames: '[name].part.js',
    minifyInternalExports: false,
    generatedCode: 'es2015',
  });
}

/** Copies a module's declarations, and all that they refer to. */
function copyTypes(path: string, folder: string, done: Set<string>): void {
  if (done.has(path)) return;
  done.add(path);
  cpSync(`dist/${path}.d.ts`, `${folder}/types/${path}.d.ts`);
  for (const [, target] of readFileSync(`dist/${path}.d.ts`, 'utf8').matchAll(
    /(?:from |import\()['"](\..*?)\.js['"]/g,
  )) {
    copyTypes(join(dirname(path), target), folder, done);
  }
}

embedWorker();
for (const folder of ['dist/lib', 'dist/cjs']) {
  rmSync(folder, { recursive: true, force: true });
  const done = new Set<string>();
  for (const path of Object.values(LIBRARY)) copyTypes(path, folder, done);
}
await bundle({ ...LIBRARY, ...COMMAND }, { dir: 'dist/lib', format: 'es' });
await bundle(LIBRARY, { dir: 'dist/cjs', format: 'cjs' });
writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
chmodSync('dist/lib/cli.js', 0o755);
