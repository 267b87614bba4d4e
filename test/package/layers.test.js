import { readdirSync, readFileSync } from 'node:fs';
import { join, posix } from 'node:path';
import { expect, test } from 'vitest';
import { root } from '../support/helpers.js';

const filesIn = (folder) =>
  readdirSync(join(root, folder), { recursive: true })
    .filter((file) => file.endsWith('.ts'))
    .map((file) => file.replaceAll('\\', '/'));
const sourceOf = (path) => readFileSync(join(root, path), 'utf8');
const specifiersOf = (path) => [...sourceOf(path).matchAll(/(?:from |import\()'(.*?)'/g)].map(([, name]) => name);

const BASE = 'errors.js arguments.js platform/';
const POOL = `${BASE} layout/ sync/ heap/ maintenance/ named/`;
const STRUCTURE = `${BASE} extension/index.js`;
const PUBLIC = 'errors.js index.js cache/index.js channel/index.js compactor/index.js';

/** What each folder or file may import, beside itself. The first that matches a file counts. */
const MAY_IMPORT = {
  'cli/': `${PUBLIC} zram/ named/admin.js named/names.js`,
  'keyv/': PUBLIC,
  'redis/clients/': 'errors.js',
  'redis/': `${BASE} encodings/ cache/index.js cache/snapshot/unsaved.js`,
  'cache/index': 'cache/ zram/',
  'cache/shared-cache': `${STRUCTURE} cache/`,
  'cache/namespace/': `${STRUCTURE} encodings/ cache/records/ cache/table/ cache/operations/`,
  'cache/snapshot/dump-load': `${BASE} cache/records/ cache/table/ cache/operations/ cache/snapshot/`,
  'cache/snapshot/': `${BASE} cache/records/`,
  'cache/operations/': `${STRUCTURE} zram/ cache/records/ cache/table/ cache/eviction/`,
  'cache/eviction/': `${STRUCTURE} cache/table/`,
  'cache/table/': `${STRUCTURE} zram/ cache/records/`,
  'cache/records/': `${BASE} zram/`,
  'channel/': `${STRUCTURE} encodings/`,
  'encodings/': 'errors.js arguments.js',
  'compactor/': `${POOL} pool/`,
  'values/': `${POOL} pool/ extension/index.js`,
  'extension/': `${POOL} pool/`,
  'index.': `${POOL} pool/`,
  'pool/': POOL,
  'maintenance/': POOL,
  'heap/': `${BASE} layout/ sync/`,
  'named/': `${BASE} layout/`,
  'sync/': `${BASE} layout/`,
  'layout/': BASE,
  'zram/': '',
  'platform/': 'errors.js',
  'arguments.': 'errors.js',
  'errors.': '',
};

test('each floor imports only what it may', () => {
  const breaches = filesIn('src').flatMap((file) => {
    const [own, others] = Object.entries(MAY_IMPORT).find(([start]) => file.startsWith(start));
    const allowed = [own, ...others.split(' ').filter(Boolean)];
    return specifiersOf(`src/${file}`)
      .filter(
        (name) => name.startsWith('.') && !allowed.some((start) => posix.join(file, '..', name).startsWith(start)),
      )
      .map((name) => `${file} imports ${name}`);
  });
  expect(breaches).toEqual([]);
});

test('the examples use only the public interface', () => {
  const names = filesIn('examples').flatMap((file) => specifiersOf(`examples/${file}`));
  expect(names.filter((name) => /^(#|\.\.\/\.\.)/.test(name))).toEqual([]);
});

test('at most three files lie loose', () => {
  expect(filesIn('src').filter((file) => !file.includes('/')).length).toBeLessThanOrEqual(3);
});

test('only the call guard and the measured paths raise the count of unfinished work', () => {
  const files = filesIn('src').filter((file) => sourceOf(`src/${file}`).includes('unfinished++'));
  expect(files.toSorted()).toEqual(
    ['access/read-write', 'access/with-mapped', 'call-guard', 'fast-path'].map((name) => `heap/${name}.ts`),
  );
});
