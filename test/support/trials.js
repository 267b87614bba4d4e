/**
 * Helpers for the trials: running programs, finding installed runtimes, extracting the docs' code, and starting
 * Chromium.
 */
import { execFile } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import { chromium } from 'playwright-core';
import { root } from './helpers.js';

/** Runs a program to its end, and returns what it printed. A failure throws, with all that it printed. */
export async function run(cwd, program, ...args) {
  const env = { ...process.env, NO_COLOR: '1', DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' };
  try {
    return (await promisify(execFile)(program, args, { cwd, env, timeout: 200_000 })).stdout;
  } catch (cause) {
    throw new Error(`${cause.message}\n${cause.stdout}`, { cause });
  }
}

/** A file of the runtimes and tools that only the trials use. */
export function installed(path) {
  const file = ['programs', 'node_modules'].map((folder) => join(root, 'test/runtimes', folder, path)).find(existsSync);
  if (file === undefined) throw new Error(`${path} is missing. Run: npm run install:trials`);
  return file;
}

export const ISOLATING_HEADERS = {
  'Cross-Origin-Opener-Policy': 'same-origin',
  'Cross-Origin-Embedder-Policy': 'require-corp',
};
export const STRICT_HEADERS = { ...ISOLATING_HEADERS, 'Content-Security-Policy': "default-src 'self'" };

export const tool = (name) => join(root, 'node_modules/.bin', name);

/**
 * Writes a page's `js` and `ts` blocks into a folder, and returns the names of those that are programs.
 * A block that starts with `// name` is that file. A comment that starts with `prints` gives a line of output.
 */
export function extractCode(page, folder) {
  mkdirSync(folder, { recursive: true });
  const blocks = [...readFileSync(join(root, page), 'utf8').matchAll(/^```[jt]s\n(.*?)^```$/gms)].map(([, code], i) => {
    const name = /^\/\/ ([\w.-]+\.[cm]?[jt]s)\n/.exec(code)?.[1] ?? `block-${i}.mjs`;
    writeFileSync(join(folder, name), code);
    return { name, output: [...code.matchAll(/\/\/ prints (.*)/g)].map(([, line]) => `${line}\n`).join('') };
  });
  return blocks.filter(({ name }) => !/^worker\.m?[jt]s$/.test(name));
}

/** The Chromium that CHROMIUM names, or else the one on the PATH. */
export function launchChromium() {
  const names = ['chromium', 'chromium-browser', 'google-chrome'];
  const candidates = process.env.PATH.split(delimiter).flatMap((folder) => names.map((name) => join(folder, name)));
  const executablePath = process.env.CHROMIUM ?? candidates.find(existsSync);
  if (executablePath === undefined) throw new Error('Install Chromium, or set CHROMIUM to its path.');
  const quiet = ['--disable-quic', '--no-first-run', '--disable-background-networking', '--disable-component-update'];
  return chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-sync', ...quiet] });
}
