import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { root, tempFolder } from '../support/helpers.js';
import { run } from '../support/trials.js';

test('every benchmark runs, briefly, and gives figures and a chart', async () => {
  const charts = tempFolder();
  const { workloads } = JSON.parse(
    await run(root, process.execPath, 'build/bench/main.js', '--quick', '--json', '--charts', charts),
  );
  expect(Object.keys(workloads)).toContain('larson');
  for (const [name, { tables }] of Object.entries(workloads)) {
    const samples = tables.flatMap((table) => table.rows).flatMap((row) => row.samples);
    expect(samples.length > 0 && samples.every(Number.isFinite), name).toBe(true);
    expect(readFileSync(join(charts, `${name}.svg`), 'utf8')).toMatch(/^<svg/);
  }
}, 240_000);
