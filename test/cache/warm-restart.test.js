import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { afterEach, expect, test, vi } from 'vitest';
import { SharedCache } from 'zsmalloc/cache';
import { restore, save } from '../../examples/http-cache/snapshot-file.ts';
import { bytesOf, MiB, root, tempFolder } from '../support/helpers.js';

const create = () => SharedCache.create({ capacity: 4 * MiB });
function filled() {
  const cache = create();
  for (let i = 0; i < 100; i++) cache.set(`${i}`, bytesOf(i, 10_000));
  return cache;
}
afterEach(() => vi.restoreAllMocks());

const bodiesIn = (path) =>
  readFileSync(join(root, path), 'utf8').match(/(?<=function (?:save|restore)\(.*\n)[^]*?^\}/gm);

test("the recipe's functions are the example's", () => {
  const example = bodiesIn('examples/http-cache/snapshot-file.ts').map((body) => body.replace('<void>', ''));
  expect(bodiesIn('docs/recipes.md')).toEqual(example);
});

test('a whole file gives a warm start, and any other a cold one', async () => {
  const complaint = vi.spyOn(console, 'error').mockImplementation(() => {});
  const folder = tempFolder();
  const file = join(folder, 'snapshot');
  const sizeAfterRestore = async (bytes) => {
    if (bytes !== undefined) writeFileSync(file, bytes);
    const cache = create();
    await restore(cache, file);
    await new Promise((resolve) => setTimeout(resolve, 5));
    return cache.size;
  };
  expect(await sizeAfterRestore()).toBe(0);
  await save(filled(), file);
  expect([await sizeAfterRestore(), readdirSync(folder)]).toEqual([100, ['snapshot']]);
  const whole = readFileSync(file);
  const faulty = ['', 'no gzip', gzipSync('no snapshot'), ...[5, 500_000, -1].map((end) => whole.subarray(0, end))];
  for (const bytes of faulty) expect(await sizeAfterRestore(bytes)).toBe(0);
  expect(complaint).toHaveBeenCalledTimes(faulty.length + 1);
});

test('a save that fails leaves the last file, and no other', async () => {
  const folder = tempFolder();
  const [file, taken] = ['snapshot', 'taken'].map((name) => join(folder, name));
  writeFileSync(file, 'last');
  mkdirSync(taken);
  const cache = filled();
  await expect(save(cache, taken)).rejects.toMatchObject({ syscall: 'rename' });
  const midway = save(cache, file);
  cache.detach();
  await expect(midway).rejects.toMatchObject({ code: 'ERR_ZS_CLOSED' });
  await expect(save(cache, file)).rejects.toMatchObject({ code: 'ERR_ZS_CLOSED' });
  expect([readdirSync(folder).toSorted(), readFileSync(file, 'utf8')]).toEqual([['snapshot', 'taken'], 'last']);
});
