import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { root, tempFolder } from '../support/helpers.js';

const mainOf = (name) => join(root, 'build/examples', name, 'main.js');

const outputOf = (name) => execFileSync(process.execPath, [mainOf(name)], { cwd: root, encoding: 'utf8' });

test.each([
  ['piscina', /^6 of 6 images match one thread's result, and 0 are left in the pool.\n$/],
  ['worker-pool', /^Dead letter: \{"id":50,"isPoison":true\}\n199 jobs are done.\n$/],
  ['comlink', /^3 workers share 10 MiB of vectors, and found 7, 1234, 5000, 12345, 19999.\n$/],
])('the %s example', (name, output) => {
  expect(outputOf(name)).toMatch(output);
});

async function startServer(SNAPSHOT) {
  const server = spawn(process.execPath, [mainOf('http-cache')], { env: { ...process.env, PORT: '0', SNAPSHOT } });
  onTestFinished(() => server.kill('SIGKILL'));
  return [server, String(await once(server.stdout, 'data')).trim()];
}

test('the HTTP example renders a page once, limits the rate, and restarts warm', async () => {
  const snapshot = join(tempFolder(), 'snapshot');
  let [server, url] = await startServer(snapshot);
  const pages = await Promise.all(Array.from({ length: 50 }, async () => (await fetch(url)).text()));
  expect([new Set(pages).size, JSON.parse(pages[0]).primes.length, (await fetch(`${url}x`)).status]).toEqual([
    1, 25, 404,
  ]);
  // Windows ends a process with no signal that it could handle.
  if (process.platform !== 'win32') {
    await once((server.kill(), server), 'exit');
    [server, url] = await startServer(snapshot);
  }
  for (let i = 0; i < 49; i++) expect(await (await fetch(url)).text()).toBe(pages[0]);
  expect((await fetch(url)).status).toBe(429);
});
