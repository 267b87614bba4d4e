import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { build, preview } from 'vite';
import { beforeAll, expect, inject, test } from 'vitest';
import { tempFolder } from '../support/helpers.js';
import { STRICT_HEADERS } from '../support/trials.js';

const project = { root: inject('app'), configFile: false, logLevel: 'warn', build: { outDir: 'for-firefox' } };

/** Keeps Firefox from calling anyone but the page's server. */
const PREFERENCES = {
  'network.dns.disabled': true,
  'network.trr.mode': 5,
  'network.captive-portal-service.enabled': false,
  'network.connectivity-service.enabled': false,
  'datareporting.policy.dataSubmissionEnabled': false,
  'app.normandy.enabled': false,
  'dom.push.connection.enabled': false,
  'dom.max_script_run_time': 0,
};

beforeAll(() => build(project));

/** Playwright drives only its own build of Firefox, so the page posts its outcome to the server. */
async function trial(name) {
  let report;
  const outcome = new Promise((resolve) => (report = resolve));
  const listen = (request, response) =>
    json(request)
      .then(report)
      .finally(() => response.end());
  const server = await preview({
    ...project,
    plugins: [
      { name: 'outcome', configurePreviewServer: ({ middlewares }) => void middlewares.use('/outcome', listen) },
    ],
    preview: { host: '127.0.0.1', port: 0, headers: STRICT_HEADERS },
  });
  const profile = tempFolder();
  const lines = Object.entries(PREFERENCES).map(([key, value]) => `user_pref("${key}", ${value});`);
  writeFileSync(join(profile, 'user.js'), lines.join('\n'));
  const url = `${server.resolvedUrls.local[0]}?post#${name}`;
  const options = { stdio: 'ignore', env: { ...process.env, HOME: profile }, timeout: 100_000 };
  const firefox = spawn(process.env.FIREFOX ?? 'firefox-esr', ['--headless', '--profile', profile, url], options);
  const closed = once(firefox, 'close');
  try {
    return await Promise.race([outcome, closed.then(() => 'Firefox ended with no outcome')]);
  } finally {
    firefox.kill();
    await closed;
    await server.close();
  }
}

test('the self-checking test passes across web workers', async () => {
  expect(await trial('selfCheck')).toEqual({ pagesUsed: 0, threads: 1 });
});

test("a terminated worker's lock is taken only once the worker has really stopped", async () => {
  expect(await trial('terminate')).toMatchObject({ hadStopped: true, threads: 1 });
});

test("a worker that is blocked on a dead one's lock goes on", async () => {
  expect(await trial('blockedWorker')).toEqual({ objects: 1, hadStopped: true });
});
