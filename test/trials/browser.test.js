import { join } from 'node:path';
import { build, createServer, preview } from 'vite';
import { afterAll, beforeAll, expect, inject, onTestFinished, test } from 'vitest';
import { root } from '../support/helpers.js';
import { ISOLATING_HEADERS, launchChromium, STRICT_HEADERS } from '../support/trials.js';

const app = inject('app');
const project = { root: app, configFile: false, logLevel: 'warn' };
const loopback = { host: '127.0.0.1', port: 0 };

let browser;
beforeAll(async () => {
  await build(project);
  browser = await launchChromium();
});
afterAll(() => browser?.close());

async function open(server, path) {
  const page = await browser.newPage();
  const errors = [];
  page.on('pageerror', (error) => errors.push(error));
  onTestFinished(async () => {
    await page.close();
    await server.close();
    expect(errors).toEqual([]);
  });
  await page.goto(server.resolvedUrls.local[0] + path);
  return page;
}

/** Runs one of `page.js`'s trials in the application that Vite built with no configuration. */
async function trial(name, headers = STRICT_HEADERS) {
  const page = await open(await preview({ ...project, preview: { ...loopback, headers } }), `#${name}`);
  return page.evaluate('globalThis.outcome');
}

test('the CSP of these trials forbids eval and WebAssembly', async () => {
  expect(await trial('csp')).toEqual({ eval: 'EvalError', wasm: 'CompileError' });
});

test('the pool, the compactor, the channel and the cache work across web workers', async () => {
  expect(await trial('selfCheck')).toEqual({ pagesUsed: 0, threads: 1 });
});

test('a web worker borrows a value, and the main thread waits for the memory of one that is terminated', async () => {
  expect(await trial('values')).toEqual({ refusals: ['value.body', 'value.port'], depth: 500, pagesUsed: 0 });
});

test('the main thread waits for a contended lock without Atomics.wait', async () => {
  expect(await trial('contention')).toEqual({ size: 512, waits: 0, waited: true });
});

test("a terminated worker's lock is taken only once the worker has really stopped", async () => {
  expect(await trial('terminate')).toEqual({
    codes: ['ERR_ZS_LOCK_TIMEOUT', 'no error'],
    hadStopped: true,
    threads: 1,
  });
});

test("a worker that is blocked on a dead one's lock goes on, by the proof that another thread gets", async () => {
  expect(await trial('blockedWorker')).toEqual({ objects: 1, hadStopped: true });
});

test("a call rejects when the compactor's web worker was terminated", async () => {
  expect(await trial('compactorDies')).toBe('ERR_ZS_CLOSED');
});

test('the main thread refuses to block on a channel', async () => {
  expect(await trial('blockingReceive')).toBe('ERR_ZS_UNSUPPORTED');
});

test('an AudioWorklet attaches, allocates and waits for a lock', async () => {
  expect(await trial('worklet')).toEqual({ byte: 7, size: 512 });
});

test('a frame with other Web Locks, and its workers, take no live thread for dead', async () => {
  expect(await trial('credentialless')).toEqual({ recovered: 0, threads: 4, afterKill: 1 });
});

test('without cross-origin isolation the import works, and create names the two headers', async () => {
  expect(await trial('create', {})).toMatch(
    /^ERR_ZS_UNSUPPORTED .*Cross-Origin-Opener-Policy.*Cross-Origin-Embedder-Policy/,
  );
});

test("values load under Vite's development server", async () => {
  const server = await createServer({ ...project, server: { ...loopback, headers: ISOLATING_HEADERS } });
  const page = await open(await server.listen(), 'values.html');
  expect(await page.evaluate('globalThis.outcome')).toBe('1,2,3');
});

test("the compactor starts under Vite's development server too", async () => {
  const server = await createServer({ ...project, server: { ...loopback, headers: ISOLATING_HEADERS } });
  const page = await open(await server.listen(), 'compact.html');
  expect(await page.evaluate('globalThis.outcome')).toBe('100 pages freed');
});

test('the demo churns, pauses its compactor, and recovers from a kill', async () => {
  const server = await createServer({ root: join(root, 'examples/browser'), logLevel: 'warn', server: loopback });
  const page = await open(await server.listen(), '');
  await page.locator('#compacted', { hasText: /^[1-9]/ }).waitFor();
  await page.getByRole('button', { name: 'Pause compaction' }).click();
  await page.getByRole('button', { name: 'Kill a worker' }).click();
  await page.locator('#deaths', { hasText: '1 / 1' }).waitFor();
  await page.getByRole('button', { name: 'Resume compaction' }).click();
  await page.getByRole('button', { name: 'Pause compaction' }).waitFor();
  expect(await page.locator('#status').textContent()).toContain('The compactor moves');
});
