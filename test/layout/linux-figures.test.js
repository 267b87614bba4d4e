// The figures are from Linux's Documentation/mm/zsmalloc.rst, for pages of 4096 bytes.
import { expect, test } from 'vitest';
import { formatClasses, Pool } from 'zsmalloc';
import { geometryOf, usedPercent } from '../../dist/src/layout/size-classes.js';
import { MiB } from '../support/helpers.js';

const poolOf = (chainSize) => Pool.create({ capacity: 16 * MiB, chainSize });

test('there are 255 classes before merging', () => {
  expect(geometryOf(4096, 8).byIndex).toHaveLength(255);
});

// prettier-ignore
test.each([
  [4, 69, 3264], [5, 86, 3408], [6, 93, 3504], [7, 112, 3584], [8, 123, 3632], [9, 140, 3680], [10, 143, 3712],
  [11, 159, 3744], [12, 164, 3776], [13, 180, 3792], [14, 183, 3808], [15, 188, 3840], [16, 191, 3840],
])('chain size %i has %i classes and the watermark %i', (chainSize, classes, watermark) => {
  const pool = poolOf(chainSize);
  expect(pool.stats().classes).toHaveLength(classes);
  expect(pool.hugeClassSize).toBe(watermark + 1);
  expect(pool.lookupClassIndex(watermark)).toBeLessThan(254);
  expect(pool.lookupClassIndex(watermark + 1)).toBe(254);
});

// prettier-ignore
test.each([
  [4, [[202, 3264, 4], [254, 4096, 1]]],
  [8, [[202, 3264, 4], [211, 3408, 5], [217, 3504, 6], [222, 3584, 7], [225, 3632, 8], [254, 4096, 1]]],
  [16, [
    [202, 3264, 4], [206, 3328, 13], [207, 3344, 9], [208, 3360, 14], [211, 3408, 5], [212, 3424, 16], [214, 3456, 11],
    [217, 3504, 6], [219, 3536, 13], [222, 3584, 7], [223, 3600, 15], [225, 3632, 8], [228, 3680, 9], [230, 3712, 10],
    [232, 3744, 11], [234, 3776, 12], [235, 3792, 13], [236, 3808, 14], [238, 3840, 15], [254, 4096, 1],
  ]],
])('the classes from 202 on, at chain size %i', (chainSize, rows) => {
  const classes = poolOf(chainSize).stats().classes.filter((row) => row.index >= 202);
  expect(classes.map((row) => [row.index, row.size, row.pagesPerZspage])).toEqual(rows);
});

test('how well objects of 1568 bytes fill each length of chain', () => {
  // Linux lists 960, 352, 1312, 704 and 96 wasted bytes.
  expect([1, 2, 3, 4, 5].map((pages) => usedPercent(1568, pages, 4096))).toEqual([76, 95, 89, 95, 99]);
  const { pagesPerZspage, objsPerZspage, size } = geometryOf(4096, 5).byIndex[96];
  expect(pagesPerZspage * 4096 - objsPerZspage * size).toBe(96);
});

test.each([
  [4, 100, 1632, 6],
  [5, 96, 1568, 5],
])(
  'at chain size %i, 13 objects of 1568 bytes go to class %i of size %i, in %i pages',
  (chainSize, index, size, pages) => {
    const pool = poolOf(chainSize);
    for (let i = 0; i < 13; i++) pool.malloc(1568);
    expect(pool.lookupClassIndex(1568)).toBe(index);
    expect(pool.stats().classes.find((row) => row.objUsed > 0)).toMatchObject({ index, size, pagesUsed: pages });
  },
);

test.each([
  { index: 30, size: 512, objAllocated: 3464, objUsed: 3346, pagesUsed: 433, pagesPerZspage: 1, freeable: 14 },
  { index: 31, size: 528, objAllocated: 4154, objUsed: 3793, pagesUsed: 536, pagesPerZspage: 4, freeable: 44 },
  { index: 32, size: 544, objAllocated: 4170, objUsed: 3965, pagesUsed: 556, pagesPerZspage: 2, freeable: 26 },
])('the sample row of class $index', (row) => {
  const pool = poolOf(4);
  const handles = Array.from({ length: row.objAllocated }, () => pool.malloc(row.size));
  for (let i = 0; i < row.objAllocated - row.objUsed; i++) pool.free(handles[i * 3]);
  expect(pool.stats().classes.find(({ index }) => index === row.index)).toMatchObject(row);
  expect(pool.compact()).toBe(row.freeable);
});

test('fullness groups, and the layout of the classes table', () => {
  const pool = poolOf(8);
  const handles = Array.from({ length: 8 * 3 }, () => pool.malloc(512));
  for (const handle of [...handles.slice(0, 7), handles[8]]) pool.free(handle);
  const lines = formatClasses(pool.stats()).split('\n');
  expect(lines).toHaveLength(125);
  expect([lines[0], lines.find((line) => line.startsWith('    30 ')), lines.at(-1)]).toEqual([
    ' class  size       10%       20%       30%       40%       50%       60%       70%       80%       90%       99%      100% obj_allocated   obj_used pages_used pages_per_zspage freeable',
    '    30   512         0         1         0         0         0         0         0         0         1         0         1            24         16          3                1        1',
    ' Total               0         1         0         0         0         0         0         0         1         0         1            24         16          3                         1',
  ]);
});
