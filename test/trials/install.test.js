import {
  copyFileSync,
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build } from 'esbuild';
import { describe, expect, inject, test } from 'vitest';
import { root, tempFolder } from '../support/helpers.js';
import { extractCode, installed, run, tool } from '../support/trials.js';

const app = inject('app');
const node = process.execPath;

async function expectPageToRun(project, page) {
  const folder = join(project, page.replace(/\W/g, '-'));
  const programs = extractCode(page, folder);
  // The tools that the recipes use, as if installed beside the package.
  mkdirSync(join(folder, 'node_modules'));
  for (const name of ['vitest', 'esbuild', 'keyv', 'koffi', '@types'])
    symlinkSync(join(root, 'node_modules', name), join(folder, 'node_modules', name));
  for (const { name, output } of programs.filter(({ name }) => name.endsWith('.mjs'))) {
    // A program that opens memory by name gets a /dev/shm of its own, which goes when it ends.
    const apart = [
      'unshare',
      '--map-root-user',
      '--mount',
      'sh',
      '-c',
      'mount -t tmpfs none /dev/shm && exec "$@"',
      'sh',
    ];
    const prefix = readFileSync(join(folder, name), 'utf8').includes('.open(') ? apart : [];
    expect(await run(folder, ...prefix, node, name), `${page}: ${name}`).toBe(output);
  }
  return { folder, programs };
}

async function expectToWork(project) {
  expect((await expectPageToRun(project, 'README.md')).programs.length).toBeGreaterThan(0);
  const command = join(project, 'node_modules/.bin/zsmalloc');
  expect(await run(project, command, 'classes')).toContain('123 classes');
  expect(JSON.parse(await run(project, command, 'pack', 'node_modules/comlink', '--json')).runs).toHaveLength(2);
  expect(await run(project, command, 'stress', '--seconds', '0.5', '--threads', '2')).toContain('Passed');
}

describe("the README's examples and the command run", () => {
  test('from the tarball', () => expectToWork(app));

  test('from a git+file URL', async () => {
    const [repository, project] = [tempFolder(), tempFolder()];
    const files = await run(root, 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard');
    for (const file of files.split('\0').filter(Boolean)) cpSync(join(root, file), join(repository, file));
    await run(repository, 'git', 'init');
    await run(repository, 'git', 'add', '.');
    await run(
      repository,
      'git',
      '-c',
      'user.name=trial',
      '-c',
      'user.email=trial@example.com',
      'commit',
      '-m',
      'Trial',
    );
    writeFileSync(join(project, 'package.json'), '{ "private": true }');
    await run(project, 'npm', 'install', '--prefer-offline', `git+${pathToFileURL(repository)}`);
    await expectToWork(project);
  }, 240_000);
});

test.each([
  'README.md',
  ...readdirSync(join(root, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
])('the code in %s compiles and runs', async (page) => {
  const project = join(app, 'pages');
  const { folder, programs } = await expectPageToRun(project, page);
  if (programs.length === 0) return;
  const compilerOptions = {
    module: 'nodenext',
    checkJs: true,
    noEmit: true,
    noImplicitAny: false,
    strictNullChecks: false,
    useUnknownInCatchVariables: false,
    skipLibCheck: true,
    types: ['node'],
  };
  writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify({ compilerOptions, exclude: ['*.cjs'] }));
  expect(await run(folder, tool('tsc'))).toBe('');
  if (programs.some(({ name }) => name.endsWith('.test.ts')))
    expect(await run(folder, tool('vitest'), 'run', 'test.ts')).toContain('1 passed');
  for (const { name } of programs.filter((program) => program.name.endsWith('.test.cjs'))) {
    writeFileSync(join(folder, 'package.json'), '{}');
    expect(JSON.parse(await run(folder, node, installed('jest/bin/jest.js'), '--json', name)).numPassedTests).toBe(1);
  }
});

test("the README's first screen says what processes need to share memory", () => {
  expect(readFileSync(join(app, 'node_modules/zsmalloc/README.md'), 'utf8').slice(0, 500)).toMatch(
    /Linux, `cluster` and pm2/,
  );
});

test('require gives the same classes as import', async () => {
  for (const runtime of [node, installed('node20/bin/node'), installed('@oven/bun-linux-x64/bin/bun')])
    expect(await run(app, runtime, 'required.cjs')).toBe('value 0\ntrue\n');
});

test('a stack trace names the functions, and the tarball has no screenshot', async () => {
  const script = "import { Pool } from 'zsmalloc'; Pool.create({ capacity: 2 ** 20 }).read(1)";
  await expect(run(app, node, '--input-type=module', '-e', script)).rejects.toThrow(/at invalidHandle[^]*at Pool.read/);
  expect(await run(app, 'tar', '-tf', inject('tarball'))).not.toContain('.png');
});

test.each([
  ['nodenext', 'nodenext', 'mts'],
  ['nodenext', 'nodenext', 'cts'],
  ['esnext', 'bundler', 'ts'],
])(
  'types resolve with module %s and resolution %s in a .%s file, with no types of Node or the DOM',
  async (module, resolution, extension) => {
    const file = `types-copy.${extension}`;
    copyFileSync(join(app, 'types.ts'), join(app, file));
    const flags = ['--module', module, '--moduleResolution', resolution, '--strict', '--noEmit', '--lib', 'es2022'];
    expect(await run(app, tool('tsc'), file, ...flags)).toBe('');
  },
);

test('publint and arethetypeswrong are clean', async () => {
  expect(await run(app, tool('publint'), 'run', inject('tarball'), '--strict')).toContain('All good');
  expect(await run(app, tool('attw'), inject('tarball'), '--no-definitely-typed')).toContain('No problems found');
});

test.each([
  ['esm', 'mjs'],
  ['cjs', 'cjs'],
])('an application that esbuild bundles for Node as %s starts the compactor', async (format, extension) => {
  const outfile = join(tempFolder(), `bundle.${extension}`);
  const { warnings } = await build({
    entryPoints: [join(app, 'compact.js')],
    bundle: true,
    minify: true,
    platform: 'node',
    format,
    outfile,
  });
  expect(warnings).toEqual([]);
  expect(await run('/', node, outfile)).toBe('100 pages freed\n');
});

test('every relative link in the shipped docs leads to a shipped file', () => {
  const shipped = join(app, 'node_modules/zsmalloc');
  const pages = readdirSync(shipped, { recursive: true }).filter((file) => file.endsWith('.md'));
  const broken = pages.flatMap((page) =>
    [...readFileSync(join(shipped, page), 'utf8').matchAll(/\]\((?!https:)([^)#]+)/g)]
      .filter(([, target]) => !existsSync(join(shipped, page, '..', target)))
      .map(([, target]) => `${page}: ${target}`),
  );
  expect([pages.length > 5, broken]).toEqual([true, []]);
});

test("the allocator's entry loads no dependency", async () => {
  const stdin = {
    contents:
      "export * from 'zsmalloc'; export * from 'zsmalloc/cache'; export * from 'zsmalloc/channel'; export * from 'zsmalloc/keyv';",
    resolveDir: app,
  };
  const { metafile } = await build({ stdin, bundle: true, write: false, metafile: true });
  expect(Object.keys(metafile.inputs).filter((path) => !path.includes('node_modules/zsmalloc/'))).toEqual(['<stdin>']);
});
