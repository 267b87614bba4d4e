/** Helpers that most tests use: real threads and processes, the seed, polling and temporary folders. */
import { spawnSync } from 'node:child_process';
import { mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Worker } from 'node:worker_threads';
import { onTestFinished } from 'vitest';

export { seeded } from '../../dist/src/cli/random.js';
export { bytesOf, codeOf, fragment, releaseAll, same } from './data.js';

export const MiB = 2 ** 20;
export const root = fileURLToPath(new URL('../..', import.meta.url));
export const urlOf = (path) => new URL(`../../${path}`, import.meta.url).href;

/** The seed of this run. Set SEED to repeat a failure. */
export const SEED = Number(process.env.SEED ?? Math.floor(Math.random() * 2 ** 30));

/**
 * Source text that loads the test data and the package into `lib`. It loads the shipped bundles, unless `fn` uses
 * `heapOf`.
 */
function loaderFor(fn) {
  const shipped = ['index', 'cache', 'channel', 'compactor'].map((name) => `dist/lib/${name}.js`);
  const modules = String(fn).includes('heapOf') ? ['test/support/internals.js'] : shipped;
  const urls = [...modules, 'dist/src/cli/random.js', 'test/support/data.js'].map(urlOf);
  return `const lib = Object.assign({}, ...(await Promise.all(${JSON.stringify(urls)}.map((url) => import(url)))));`;
}

/**
 * Runs `fn(lib, data, post)` on a real thread. `fn` is sent as text, so it can use nothing around it.
 * The worker has `result`, a promise of what `fn` returns, and `next()`, a promise of its next post.
 */
export function spawn(fn, data, { before = '', ...options } = {}) {
  const source = `(async () => {
    const { parentPort, workerData } = require('node:worker_threads');
    ${before}
    ${loaderFor(fn)}
    parentPort.postMessage({ result: await (${fn})(lib, workerData, (post) => parentPort.postMessage({ post })) });
  })()`;
  const worker = new Worker(source, { eval: true, workerData: data, ...options });
  const awaiting = (key) =>
    new Promise((resolve, reject) => worker.on('message', (m) => key in m && resolve(m[key])).once('error', reject));
  worker.result = awaiting('result');
  worker.result.catch(() => {});
  worker.next = () => awaiting('post');
  onTestFinished(() => worker.terminate());
  return worker;
}

/** Runs `fn(lib)` in a process of its own, and returns how that ended. */
export function inProcess(fn, nodeFlags = []) {
  const source = `${loaderFor(fn)} await (${fn})(lib);`;
  return spawnSync(process.execPath, [...nodeFlags, '--input-type=module', '-e', source], {
    encoding: 'utf8',
    timeout: 100_000,
  });
}

export async function until(condition, what) {
  for (const deadline = Date.now() + 60_000; !(await condition()); await sleep(5)) {
    if (Date.now() > deadline) throw new Error(`gave up waiting until ${what}`);
  }
}

export function tempFolder() {
  const folder = mkdtempSync(join(realpathSync(tmpdir()), 'zsmalloc-test-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export const sharedWords = (count) => new Int32Array(new SharedArrayBuffer(4 * count));

/** Named memory exists only on Linux. */
export const hasNames = process.platform === 'linux';

/** A directory of the test's own for named memory, which is removed afterwards. */
export function memoryFolder() {
  const folder = mkdtempSync('/dev/shm/zsmalloc-test-');
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}
