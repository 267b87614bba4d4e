import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { root } from '../support/helpers.js';

const mainOf = (name) => join(root, 'build/examples', name, 'main.js');

const outputOf = (name) => execFileSync(process.execPath, [mainOf(name)], { cwd: root, encoding: 'utf8' });

test.each([
  ['piscina', /^\d\d indexed, [1-8] aborted, 0 objects left.\n$/],
  ['worker-pool', /^200 jobs are done, and one worker was killed.\n$/],
  ['comlink', /^desserts\n$/],
])('the %s example', (name, output) => {
  expect(outputOf(name)).toMatch(output);
});

test('the HTTP example', async () => {
  const server = spawn(process.execPath, [mainOf('http-cache')], { env: { ...process.env, PORT: '0' } });
  onTestFinished(() => server.kill());
  const url = String(await once(server.stdout, 'data')).trim();
  for (const expected of ['miss', 'hit']) {
    const response = await fetch(url);
    expect([response.headers.get('X-Cache'), (await response.json()).length]).toEqual([expected, 25]);
  }
  expect((await fetch(`${url}x`)).status).toBe(404);
});
