/**
 * Runs the real source with every shared-memory step in a test's hands. The source is bundled into
 * one function whose parameters shadow `Atomics`, the typed arrays and `process`, so the shipped
 * code has no hook. Each call of that function is a thread of its own, as far as the pool can tell.
 */
import { isAscii } from 'node:buffer';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const SOURCE = fileURLToPath(new URL('../../src', import.meta.url));
const POOL = ['index', 'pool/pool', 'pool/attachment', 'maintenance/release', 'maintenance/slices'];

/** `edits` are `[file, from, to]`: faults to plant. Each step of a test loads the code anew, so name only the `structures` it needs. */
export async function bundle(edits = [], structures = ['cache', 'channel']) {
  const { build } = await import('esbuild');
  const all = [
    ['sync/lock.ts', /const SPINS = \d+/, 'const SPINS = 2'],
    ['maintenance/steal.ts', /const PAUSE_LOADS = \d+/, 'const PAUSE_LOADS = 1'],
    ['extension/event-count.ts', /const MOST_SPINS = \d+/, 'const MOST_SPINS = 0'],
    ['pool/attachment.ts', 'const attachments', 'export const attachments'],
    ...edits,
  ];
  const edit = ({ path }) => {
    let contents = readFileSync(path, 'utf8');
    for (const [file, from, to] of all.filter(([name]) => path.replaceAll('\\', '/').endsWith(name))) {
      if (contents.replace(from, to) === contents) throw new Error(`${file} no longer has ${from}`);
      contents = contents.replace(from, to);
    }
    return { contents, loader: 'ts' };
  };
  const { outputFiles } = await build({
    stdin: {
      contents: [...POOL, ...structures.map((name) => `${name}/index`)]
        .map((path) => `export * from './${path}.ts';`)
        .join(''),
      resolveDir: SOURCE,
    },
    bundle: true,
    format: 'iife',
    globalName: 'lib',
    define: { 'import.meta.url': 'undefined' },
    write: false,
    plugins: [{ name: 'edits', setup: (plugin) => plugin.onLoad({ filter: /\.ts$/ }, edit) }],
  });
  return outputFiles[0].text;
}

const compiled = new Map();

/**
 * Loads `code` as the thread `task`, which is dead once `deadFlags[task]` is set. `hooks.step(kind)` runs
 * before each access to shared memory; without `hooks` the thread runs at full speed.
 */
export function instantiate(code, task, deadFlags, hooks) {
  const random = { drawn: task << 20 };
  const globals = { ...fakeHost(task, deadFlags, random), ...(hooks && watchedMemory(hooks)), ...hooks?.globals };
  if (!compiled.has(code)) compiled.set(code, {});
  const names = Object.keys(globals).join();
  const load = (compiled.get(code)[names] ??= new Function(names, `'use strict'; ${code}; return lib`));
  const lib = load(...Object.values(globals));
  /** Makes the thread forget its pools and repeat its random numbers. That is much faster than loading the code anew. */
  const restart = () => {
    lib.attachments.clear();
    random.drawn = task << 20;
  };
  return { ...lib, restart };
}

const PID = 1000;
const NODE_VERSION = process.versions.node;

function fakeHost(task, deadFlags, random) {
  const isAlive = (id) => id === PID || (id < deadFlags.length && Atomics.load(deadFlags, id) === 0);
  const need = (id, code) => {
    if (!isAlive(id)) throw Object.assign(new Error(code), { code });
    return id;
  };
  const idIn = (path) => Number(path.split('/')[4]);
  const fs = {
    readlinkSync: () => `${PID}/task/${task}`,
    existsSync: (path) => isAlive(idIn(path)),
    readFileSync: (path) => `${need(idIn(path), 'ENOENT')} (node) S${' 7'.repeat(30)}`,
  };
  const modules = { 'node:buffer': { isAscii }, 'node:fs': fs, 'node:worker_threads': { threadId: task } };
  const process = {
    platform: 'linux',
    pid: PID,
    versions: { node: NODE_VERSION },
    kill: (id) => need(id, 'ESRCH'),
    getBuiltinModule: (name) => modules[name],
  };
  const crypto = { getRandomValues: (words) => words.fill(Math.imul(++random.drawn, 0x9e3779b1)) };
  return { process, globalThis: { process, crypto } };
}

function watchedMemory(hooks) {
  const targets = new WeakMap();
  const traps = {
    get(array, key) {
      if (typeof key === 'string' && key.charCodeAt(0) <= 57) hooks.step('load');
      return array[key];
    },
    set(array, key, value) {
      hooks.step('store');
      array[key] = value;
      return true;
    },
  };
  const watched = (Type) =>
    new Proxy(Type, {
      construct(_, args) {
        const array = new Type(...args);
        if (!(array.buffer instanceof SharedArrayBuffer)) return array;
        const proxy = new Proxy(array, traps);
        targets.set(proxy, array);
        return proxy;
      },
    });
  const atomic =
    (name, kind, run = Atomics[name]) =>
    (array, ...args) => {
      hooks.step(kind);
      return run(targets.get(array), ...args);
    };
  /** The step is a copy into shared memory if `target` is shared, or else one out of it if `source` is. */
  const stepCopy = (target, source) => {
    if (target?.buffer instanceof SharedArrayBuffer) hooks.step('copy in');
    else if (source?.buffer instanceof SharedArrayBuffer) hooks.step('copy out');
  };
  const writes = ['store', 'compareExchange', 'exchange', 'add', 'sub', 'or', 'and'];
  return {
    Int32Array: watched(Int32Array),
    Float64Array: watched(Float64Array),
    BigInt64Array: watched(BigInt64Array),
    Uint8Array: class extends Uint8Array {
      set(source, offset) {
        stepCopy(this, source);
        super.set(source, offset);
      }
      fill(...args) {
        stepCopy(this);
        return super.fill(...args);
      }
    },
    Buffer: watchedBuffer(stepCopy),
    Atomics: {
      ...Object.fromEntries(writes.map((name) => [name, atomic(name, 'atomic store')])),
      load: atomic('load', 'atomic load'),
      wait: atomic('wait', 'atomic load', hooks.wait),
      notify: atomic('notify', 'atomic load', hooks.notify),
    },
  };
}

/** Node's `Buffer`, whose methods that the source uses on shared memory each call `stepCopy` first. */
function watchedBuffer(stepCopy) {
  const methods = { __proto__: Buffer.prototype };
  const sidesOf = {
    fill: (self, source) => [self, source],
    copy: (self, target) => [target, self],
    write: (self) => [self],
    toString: (self) => [undefined, self],
  };
  for (const [name, sides] of Object.entries(sidesOf)) {
    methods[name] = function (...args) {
      stepCopy(...sides(this, args[0]));
      return Buffer.prototype[name].apply(this, args);
    };
  }
  return {
    __proto__: Buffer,
    prototype: methods,
    from: (...args) => Object.setPrototypeOf(Buffer.from(...args), methods),
  };
}
