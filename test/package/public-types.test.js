import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { root } from '../support/helpers.js';

const ENTRIES = {
  zsmalloc: 'index',
  'zsmalloc/cache': 'cache/index',
  'zsmalloc/channel': 'channel/index',
  'zsmalloc/values': 'values/index',
  'zsmalloc/keyv': 'keyv/index',
  'zsmalloc/redis': 'redis/index',
  'zsmalloc/compactor': 'compactor/index',
};
const read = (file) => readFileSync(join(root, 'dist/src', file), 'utf8').replace(/^ *\/\*\*.*?\*\/\n/gms, '');

/** Every exported class, function and type of the source, by name. */
function declarations() {
  const files = readdirSync(join(root, 'dist/src'), { recursive: true }).filter((file) =>
    /^(?!cli|extension).*\.d\.ts$/.test(file),
  );
  const pattern = /^export (?:declare )?(?:class|const|function|interface|type) (\w+).*?$(?=\n[a-z]|\n?(?![^]))/gms;
  // `values/` comes last, so that its `release` wins over the heap's. A file's overloads of one name are joined.
  const ordered = files.toSorted((one, other) => one.startsWith('values') - other.startsWith('values'));
  return new Map(
    ordered.flatMap((file) => {
      const found = [...read(file).matchAll(pattern)];
      const textOf = (name) => found.filter((match) => match[1] === name).map(([text]) => text.trim());
      return found.map(([, name]) => [name, textOf(name).join('\n')]);
    }),
  );
}

// Each name here is a promise to users. After a change that is meant, run `npx vitest run public-types -u`.
test('the public types are as they were released', async () => {
  const known = declarations();
  const lists = Object.entries(ENTRIES).map(([name, file]) => {
    const names = [...read(`${file}.d.ts`).matchAll(/\{(.*?)\}/gs)].flatMap(([, list]) =>
      list.replaceAll('type ', '').match(/\w+/g),
    );
    return [name, names.toSorted()];
  });
  // What the exports refer to is public too.
  const reached = new Set(lists.flatMap(([, names]) => names));
  for (const name of reached)
    for (const word of known.get(name).match(/\b[A-Z]\w+/g)) if (known.has(word)) reached.add(word);
  const text = [
    ...lists.map(([name, names]) => `// ${name}: ${names.join(', ')}`),
    ...[...reached].toSorted().map((name) => known.get(name)),
  ];
  await expect(`${text.join('\n\n')}\n`).toMatchFileSnapshot('./public-types.txt');
});
