import { cpSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, inject, test } from 'vitest';
import { installed, run } from '../support/trials.js';

const SUITE = `
test('a cache and its compactor', async () => {
  const cache = SharedCache.create({ capacity: 2 ** 20 }).set('key', Buffer.from('value'));
  const compactor = await startCompactor(cache.pool);
  expect([cache.getString('key'), await compactor.compactNow()]).toEqual(['value', 0]);
  expect(cache.pool).toBeInstanceOf(Pool);
  await compactor.stop();
  const channel = Channel.create({ capacity: 2 ** 20 });
  jest.useFakeTimers();
  const message = channel.receive();
  await channel.send('text');
  expect([await message, await cache.namespace('').fetch('k', () => ({ a: 1 }))]).toEqual(['text', { a: 1 }]);
});

test("values, of the test's realm and of Node's", async () => {
  const pool = Pool.create({ capacity: 2 ** 20, maxObjectSize: 2 ** 20 });
  const value = { floats: Float32Array.of(1, 2), sets: new Map([[new Date(5), new Set([1])]]), text: 'é'.repeat(100) };
  const shared = share(pool, { ...value, bytes: Buffer.alloc(600_000) });
  expect(borrow(shared, ({ bytes, ...rest }) => [bytes.length, rest])).toEqual([600_000, value]);
  expect(structured.decode(structured.encode(structuredClone(value)))).toEqual(value);
  expect(() => share(pool, { run: [() => 1] })).toThrow('value.run[0] is a function');
  jest.useFakeTimers();
  const waiting = shareAsync(pool, new Uint8Array(600_000));
  pool.free(shared.handle);
  expect(copyOf(await waiting)).toBeInstanceOf(Uint8Array);
});`;
const IMPORTS = {
  Pool: 'zsmalloc',
  SharedCache: 'zsmalloc/cache',
  Channel: 'zsmalloc/channel',
  startCompactor: 'zsmalloc/compactor',
  'borrow, copyOf, share, shareAsync, structured': 'zsmalloc/values',
};

test.each([
  ['Jest', 'js', (name, from) => `const { ${name} } = require('${from}');`, {}],
  ['ts-jest', 'ts', (name, from) => `import { ${name} } from '${from}';`, { preset: 'ts-jest' }],
])("%s's default settings load the package", async (name, extension, load, jest) => {
  const project = join(inject('app'), name);
  mkdirSync(join(project, 'node_modules'), { recursive: true });
  for (const tool of ['ts-jest', 'typescript', '@types'])
    symlinkSync(installed(tool), join(project, 'node_modules', tool));
  cpSync(join(project, '../node_modules/zsmalloc'), join(project, 'node_modules/zsmalloc'), { recursive: true });
  writeFileSync(join(project, 'package.json'), JSON.stringify({ private: true, jest }));
  const imports = Object.entries(IMPORTS).map((pair) => load(...pair));
  writeFileSync(join(project, `cache.test.${extension}`), imports.join('\n') + SUITE);
  for (const node of [process.execPath, installed('node26/bin/node')]) {
    const report = JSON.parse(await run(project, node, installed('jest/bin/jest.js'), '--json'));
    expect(report).toMatchObject({ success: true, numPassedTests: 2 });
  }
});
