// Doubt counts as alive, whatever a user's test has done to the means of proof.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { fs as memoryFs } from 'memfs';
import mockFs from 'mock-fs';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { Pool } from 'zsmalloc';
import { codeOf, inProcess, MiB, root, sharedWords, spawn, tempFolder, until } from '../support/helpers.js';

const isLinux = process.platform === 'linux';
const PROOFS = {
  "Linux's": '',
  'the portable': "require('node:fs').readlinkSync = () => { throw new Error('not on this system'); };",
};
const MEANS = ['readFileSync', 'existsSync', 'readlinkSync', 'fstatSync', 'statSync', 'openSync', 'writeSync'];
const failing = (code) => () => {
  throw Object.assign(new Error(code), { code });
};
const stub = (name, fake) => vi.spyOn(fs, name).mockImplementation(fake);
const inMemory = () => [...MEANS, 'unlinkSync', 'closeSync'].forEach((name) => stub(name, memoryFs[name]));
const killOnlyOwn = () =>
  vi.spyOn(process, 'kill').mockImplementation((id) => id === process.pid || failing('ESRCH')());

function shiftStartTimes() {
  const fs = process.getBuiltinModule('fs');
  const real = fs.readFileSync;
  return (path, ...rest) => {
    const text = real(path, ...rest);
    return /^\/proc.*stat$/.test(path) ? text.replace(/(\) (?:\S+ ){19})(\d+)/, (_, a, b) => a + (+b + 5000)) : text;
  };
}

const MOCKS = {
  'readFileSync gives indented JSON': () =>
    stub('readFileSync', () => JSON.stringify({ list: Array(40).fill(1) }, null, 1).replaceAll(',\n', ' ')),
  "readFileSync gives one task's stat for all": () => stub('readFileSync', () => `1 (node) S${' 9'.repeat(40)}\n`),
  'every call finds no file': () => MEANS.forEach((name) => stub(name, failing('ENOENT'))),
  'every descriptor is closed': () => MEANS.forEach((name) => stub(name, failing('EBADF'))),
  'every call gives nothing': () => MEANS.forEach((name) => stub(name, () => {})),
  'fstat gives one size for all': () => stub('fstatSync', () => ({ size: 5, mtimeMs: 5 })),
  'fstat fails once': () => vi.spyOn(fs, 'fstatSync').mockImplementationOnce(failing('EBADF')),
  'mock-fs': () => mockFs({ '/proc/thread-self/stat': '' }),
  memfs: inMemory,
  'kill finds no process': () => vi.spyOn(process, 'kill').mockImplementation(failing('ESRCH')),
  'kill finds only this process, on memfs': () => (killOnlyOwn(), inMemory()),
  'every start time is later, as after a restore': () => stub('readFileSync', shiftStartTimes()),
};

function restore() {
  mockFs.restore();
  vi.restoreAllMocks();
  vi.useRealTimers();
}
afterEach(restore);

const idle = ({ Pool }, buffer, post) => {
  post(Pool.attach(buffer).name);
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
};

const isFoundDead = (pool) => until(() => pool.recover() === 1, 'the death is proven');

describe.each(Object.entries(PROOFS))('with %s proof', (_, before) => {
  test.each(Object.keys(MOCKS))('a worker is alive to an observer for whom %s', async (name) => {
    const pool = Pool.create({ capacity: MiB });
    const worker = spawn(idle, pool.buffer, { before });
    await worker.next();
    MOCKS[name]();
    const recovered = [pool.recover(), pool.recover()];
    restore();
    expect([recovered, pool.stats().threads]).toEqual([[0, 0], 2]);
    await worker.terminate();
    await isFoundDead(pool);
  });

  test.each(['mock-fs', 'memfs', 'stubs'])('a worker that attached under %s is alive, and later dead', async (kind) => {
    const pool = Pool.create({ capacity: MiB });
    const work = ({ Pool }, { buffer, kind, root, go }, post) => {
      const load = process.getBuiltinModule('module').createRequire(root);
      const [fs, mock, memory] = [load('node:fs'), load('mock-fs'), load('memfs').fs];
      const real = { ...fs };
      memory.mkdirSync(load('node:os').tmpdir(), { recursive: true });
      if (kind === 'mock-fs') mock();
      else if (kind === 'stubs') Object.assign(fs, { readlinkSync: () => '1/task/4000000', openSync: () => 4000 });
      else for (const name of Object.keys(real)) if (name.endsWith('Sync') && memory[name]) fs[name] = memory[name];
      const pool = Pool.attach(buffer);
      mock.restore();
      for (const name of Object.keys(real)) if (name.endsWith('Sync')) fs[name] = real[name];
      post();
      Atomics.wait(go, 0, 0);
      pool.calloc(10);
      post();
      Atomics.wait(go, 0, 1);
    };
    const go = sharedWords(1);
    const worker = spawn(work, { buffer: pool.buffer, kind, root, go }, { before });
    await worker.next();
    expect(pool.recover()).toBe(0);
    Atomics.store(go, 0, 1);
    Atomics.notify(go, 0);
    await worker.next();
    expect(pool.recover()).toBe(0);
    await worker.terminate();
    await isFoundDead(pool);
  });
});

test.runIf(isLinux)('a thread that starts after a restore finds the others alive', async () => {
  const pool = Pool.create({ capacity: MiB });
  await spawn(idle, pool.buffer).next();
  const before = `require('node:fs').readFileSync = (${shiftStartTimes})();`;
  expect(await spawn(({ Pool }, buffer) => Pool.attach(buffer).recover(), pool.buffer, { before }).result).toBe(0);
});

test.runIf(isLinux)('an observer with no descriptor left still proves a death', async () => {
  const pool = Pool.create({ capacity: MiB });
  const worker = spawn(idle, pool.buffer);
  await worker.next();
  for (const name of ['readFileSync', 'openSync']) stub(name, failing('EMFILE'));
  expect(pool.recover()).toBe(0);
  await worker.terminate();
  await isFoundDead(pool);
});

test("under Node's permission model, leave to write temporary files is enough", () => {
  const [folder, temporary] = [tempFolder(), tempFolder()];
  const script = join(folder, 'main.cjs');
  fs.writeFileSync(
    script,
    `const { Worker, isMainThread, parentPort, workerData } = require('node:worker_threads');
    const { Pool } = require(${JSON.stringify(join(root, 'dist/lib/index.js'))});
    const pool = isMainThread ? Pool.create({ capacity: 2 ** 20 }) : Pool.attach(workerData);
    if (!isMainThread) parentPort.on('message', () => {}).postMessage('attached');
    else {
      const worker = new Worker(__filename, { workerData: pool.buffer }).on('message', async () => {
        const early = pool.recover();
        await worker.terminate();
        console.log(String([early, pool.recover()]));
      });
    }`,
  );
  const flags = [
    process.allowedNodeEnvironmentFlags.has('--permission') ? '--permission' : '--experimental-permission',
    '--allow-worker',
    ...[root, folder].map((path) => `--allow-fs-read=${join(path, '*')}`),
    `--allow-fs-write=${join(temporary, '*')}`,
  ];
  const env = { ...process.env, TMPDIR: temporary, TEMP: temporary, TMP: temporary };
  expect(spawnSync(process.execPath, [...flags, script], { encoding: 'utf8', env }).stdout).toBe('0,1\n');
});

describe('under fake timers', () => {
  const holdLock = ({ Pool, heapOf, locked }, buffer, post) => {
    const heap = heapOf(Pool.attach(buffer));
    const hold = () => (post(), Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0));
    locked(heap, heap.classRecord(heap.classOfSize(512)), hold);
  };

  test('a wait for a lock ends', async () => {
    const pool = Pool.create({ capacity: MiB, lockTimeoutMs: 50 });
    await spawn(holdLock, pool.buffer).next();
    vi.useFakeTimers({ toFake: ['performance', 'Date', 'hrtime', 'setTimeout'] });
    expect(codeOf(() => pool.malloc(512))).toBe('ERR_ZS_LOCK_TIMEOUT');
  });

  test('it also ends in a thread that may not block and has no performance.now', async () => {
    const pool = Pool.create({ capacity: MiB, lockTimeoutMs: 5 });
    await spawn(holdLock, pool.buffer).next();
    const wait = ({ Pool, codeOf }, buffer) => {
      delete globalThis.performance;
      Date.now = () => 0;
      Atomics.wait = () => {
        throw new TypeError('may not block');
      };
      return codeOf(() => Pool.attach(buffer).malloc(512));
    };
    expect(await spawn(wait, pool.buffer).result).toBe('ERR_ZS_LOCK_TIMEOUT');
  });
});

test('the main thread needs no witness, and leaves no temporary file', () => {
  const { stdout } = inProcess(({ Pool }) => {
    const fs = process.getBuiltinModule('fs');
    fs.readlinkSync = () => '';
    Pool.create({ capacity: 2 ** 20 }).calloc(1);
    const names = fs.readdirSync(process.getBuiltinModule('os').tmpdir());
    console.log(String(names.filter((name) => name.startsWith(`zsmalloc-${process.pid}-`)).length));
  });
  expect(stdout).toBe('0\n');
});
