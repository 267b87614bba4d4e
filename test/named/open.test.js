import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { Pool } from 'zsmalloc';
import { SharedCache } from 'zsmalloc/cache';
import { Channel } from 'zsmalloc/channel';
import { startCompactor } from 'zsmalloc/compactor';
import { codeOf, fragment, hasNames, inProcess, memoryFolder, MiB, spawn } from '../support/helpers.js';
import * as otherCopy from '../support/internals.js';

const isMapped = (path) => new RegExp(`rw-s .* ${path}`).test(fs.readFileSync('/proc/self/maps', 'utf8'));

/** A pool named `x` that nobody has open. */
function closedPool() {
  const directory = memoryFolder();
  Pool.open('x', { directory, capacity: MiB }).detach();
  return { directory, file: join(directory, 'zsmalloc.x') };
}

function patch(file, change) {
  const bytes = fs.readFileSync(file);
  change(bytes);
  fs.writeFileSync(file, bytes);
}

test('a platform with no means says what to do', () => {
  const { stdout } = inProcess(({ Pool: Own }) => {
    Object.defineProperty(process, 'platform', { value: 'darwin' });
    try {
      Own.open('x');
    } catch ({ code, message }) {
      console.log(code, message);
    }
  });
  expect(stdout).toMatch(/^ERR_ZS_UNSUPPORTED .*use create\(\)/);
});

describe.runIf(hasNames)('open', () => {
  test.each(Object.entries({ Pool, Channel, SharedCache }))(
    'a %s is made once, found again, and gone after destroy',
    (_, Kind) => {
      const directory = memoryFolder();
      expect(codeOf(() => Kind.open('a.b-c_1', { directory }))).toBe('ERR_ZS_NOT_FOUND');
      const made = Kind.open('a.b-c_1', { directory, capacity: MiB });
      const found = [
        Kind.open('a.b-c_1', { directory }),
        Kind.open('a.b-c_1', { directory, capacity: MiB, chainSize: undefined }),
      ];
      const { pool = made } = made;
      expect([pool.name, pool.stats().threads, made.buffer.byteLength < 4096]).toEqual(['a.b-c_1', 1, true]);
      expect(fs.statSync(join(directory, 'zsmalloc.a.b-c_1')).mode & 0o777).toBe(0o600);
      Kind.attach(structuredClone(made.buffer)).destroy();
      expect([fs.readdirSync(directory), isMapped(directory)]).toEqual([[], false]);
      for (const closed of [made, ...found]) expect(() => closed.check()).toThrow(/destroyed/);
      expect(codeOf(() => Kind.attach(made.buffer))).toBe('ERR_ZS_CLOSED');
      made.detach();
    },
  );

  test('what is stored outlives the last detach, and a view that is kept harms nothing', () => {
    const directory = memoryFolder();
    const pool = Pool.open('x', { directory, capacity: MiB });
    const handle = pool.put('text');
    const view = pool.map(handle);
    codeOf(() => structuredClone(view, { transfer: [view.buffer] }));
    expect(pool.readString(handle)).toBe('text');
    pool.detach();
    expect([isMapped(directory), String(Buffer.from(view)), view.fill(0)[0]]).toEqual([false, 'text', 0]);
    const again = Pool.attach(pool.buffer);
    expect(again.readString(handle)).toBe('text');
    again.destroy();
    expect(view.fill(1)[0]).toBe(1);
  });

  test.each(['detach', 'destroy'])("a consumer's bytes survive a %s in its function", (way) => {
    const channel = Channel.open('x', { directory: memoryFolder(), capacity: MiB });
    channel.sendSync(Uint8Array.of(7, 7));
    const seen = [];
    expect(codeOf(() => channel.consumeSync((bytes) => (channel[way](), seen.push(...bytes))))).toBe('ERR_ZS_CLOSED');
    expect(seen).toEqual([7, 7]);
  });

  test('bad names and options are refused, and nothing is made', () => {
    const directory = memoryFolder();
    const names = ['', '.x', '-x', '../x', 'a/b', 'a b', 'x\n', 'é', 'x'.repeat(129), 5, undefined];
    const options = [
      { capacity: 1 },
      { size: 1 },
      { ifDifferent: 'x' },
      { directory: '' },
      { directory: 5 },
      { name: 'y' },
    ];
    const calls = [
      ...names.map((name) => () => Pool.open(name, { directory, capacity: MiB })),
      ...options.map((option) => () => Pool.open('x', { directory, capacity: MiB, ...option })),
      () => Pool.open('x', null),
    ];
    expect(new Set(calls.map(codeOf))).toEqual(new Set(['ERR_ZS_INVALID_ARGUMENT']));
    expect(codeOf(() => Pool.open('x', { directory: join(directory, 'none'), capacity: MiB }))).toBe(
      'ERR_ZS_NOT_FOUND',
    );
    expect(fs.readdirSync(directory)).toEqual([]);
    Pool.open('x'.repeat(128), { directory, capacity: MiB }).destroy();
  });

  test('a difference is named and changes nothing, or else the name is replaced', async () => {
    const directory = memoryFolder();
    const options = { directory, maxMemory: 2 * MiB };
    const old = SharedCache.open('x', options).set('key', 'old');
    const differences = [
      [() => SharedCache.open('x', { ...options, maxMemory: 4 * MiB }), /maxMemory 2097152, and not 4194304/],
      [() => SharedCache.open('x', { ...options, ttlMs: 5 }), /ttlMs Infinity, and not 5/],
      [() => SharedCache.open('x', { ...options, dictionary: ['a sample'] }), /dictionary/],
      [() => Channel.open('x', { directory, ifDifferent: 'replace' }), /holds a cache, and not a channel/],
      [() => Pool.open('x', { directory, capacity: MiB }), /holds a cache, and not a pool/],
      [() => Channel.attach(old.buffer), /no channel/],
    ];
    for (const [open, message] of differences) {
      expect(open).toThrow(message);
      expect(codeOf(open)).toBe('ERR_ZS_BAD_BUFFER');
    }
    const same = SharedCache.open('x', { ...options, ifDifferent: 'replace' });
    const fresh = SharedCache.open('x', { ...options, ttlMs: 5, ifDifferent: 'replace' });
    const read = (lib, buffer) => lib.SharedCache.attach(buffer).getString('key');
    expect([same.getString('key'), fresh.size, await spawn(read, old.buffer).result]).toEqual(['old', 0, 'old']);
    old.destroy();
    expect(fs.readdirSync(directory)).toEqual(['zsmalloc.x']);
    fresh.destroy();
  });

  test('memory that is removed while in use works on, also in a worker that is started later', async () => {
    const directory = memoryFolder();
    const pool = Pool.open('x', { directory, capacity: MiB });
    fs.rmSync(join(directory, 'zsmalloc.x'));
    const handle = await spawn((lib, buffer) => lib.Pool.attach(buffer).put('text'), pool.buffer).result;
    expect([pool.readString(handle), codeOf(() => Pool.open('x', { directory }))]).toEqual([
      'text',
      'ERR_ZS_NOT_FOUND',
    ]);
    pool.destroy();
  });

  const move = (file) => (fs.renameSync(file, `${file}-target`), `${file}-target`);

  test.each([
    ['a symbolic link', (file) => fs.symlinkSync(move(file), file), /symbolic link/],
    ['a link to nothing', (file) => fs.symlinkSync(`${move(file)}-none`, file), /symbolic link/],
    ['a hard link', (file) => fs.linkSync(move(file), file), /hard link/],
    ['a directory', (file) => (move(file), fs.mkdirSync(file)), /directory/],
    ['a named pipe', (file) => (move(file), execFileSync('mkfifo', [file])), /not a regular file/],
    ['a file that others may write', (file) => fs.chmodSync(file, 0o666), /open to other users/],
    ['an empty file', (file) => fs.truncateSync(file, 0), /not zsmalloc's/],
    ['a foreign file', (file) => fs.writeFileSync(file, 'some text of some length'), /not zsmalloc's/],
    ['a file that is cut off', (file) => fs.truncateSync(file, MiB), /cut off/],
    ['a file with a damaged header', (file) => patch(file, (bytes) => bytes.fill(255, 20, 64)), /damaged/],
    ['a renamed file', (file) => patch(file, (bytes) => bytes.write('y', 144 * 4)), /another name/],
    ...(process.getuid?.() === 0 ? [["another user's file", (file) => fs.chownSync(file, 1, 1), /another user/]] : []),
  ])('%s is neither used nor replaced', (_, spoil, message) => {
    const { directory, file } = closedPool();
    spoil(file);
    const state = () => [fs.readdirSync(directory), fs.lstatSync(file).ino, fs.lstatSync(file).mtimeMs];
    const before = state();
    for (const options of [{}, { capacity: MiB }, { capacity: MiB, ifDifferent: 'replace' }]) {
      expect(() => Pool.open('x', { directory, ...options })).toThrow(message);
      expect(codeOf(() => Pool.open('x', { directory, ...options }))).toBe('ERR_ZS_BAD_BUFFER');
    }
    expect(state()).toEqual(before);
  });

  test.each([
    ['another layout', (bytes) => bytes.writeInt32LE(3, 4), /layout version 3/],
    ['an earlier boot', (bytes) => bytes.write('gone', bytes.indexOf('"boot":"') + 8), /before the last reboot/],
  ])('a file of %s is left whole, and replaced only when that is asked for', (_, change, message) => {
    const { directory, file } = closedPool();
    patch(file, change);
    const before = fs.readFileSync(file);
    expect(() => Pool.open('x', { directory, capacity: MiB })).toThrow(message);
    expect(fs.readFileSync(file).equals(before)).toBe(true);
    Pool.open('x', { directory, capacity: MiB, ifDifferent: 'replace' }).destroy();
    expect(fs.readdirSync(directory)).toEqual([]);
  });

  test('two copies of the package share one mapping, and neither ends it for the other', () => {
    const { directory } = closedPool();
    const [one, other] = [Pool, otherCopy.Pool].map((Kind) => Kind.open('x', { directory }));
    const handle = one.put('text');
    expect(fs.readFileSync('/proc/self/maps', 'utf8').split(directory)).toHaveLength(2);
    expect([one.recover(), other.recover(), one.stats().threads]).toEqual([0, 0, 2]);
    one.detach();
    expect(other.readString(handle)).toBe('text');
    const third = Pool.attach(other.buffer);
    other.destroy();
    expect([codeOf(() => third.malloc(1)), isMapped(directory)]).toEqual(['ERR_ZS_CLOSED', false]);
    expect(codeOf(() => third.malloc(1))).toBe('ERR_ZS_CLOSED');
  });

  test('a compactor works on it, and gives no memory back', async () => {
    const pool = Pool.open('x', { directory: memoryFolder(), capacity: 4 * MiB });
    const compactor = await startCompactor(pool, { threshold: 1, releaseMemory: true });
    fragment(pool, 1600, 512);
    pool.stats();
    expect([compactor.releasesMemory, await compactor.compactNow()]).toEqual([false, 100]);
    await compactor.stop();
    pool.destroy();
  });

  test('unnamed pools load nothing native', () => {
    const { stdout } = inProcess(({ Pool: Own }) => {
      Own.create({ capacity: 2 ** 20 }).put('text');
      console.log(process.getBuiltinModule('node:fs').readFileSync('/proc/self/maps', 'utf8').includes('koffi'));
    });
    expect(stdout).toBe('false\n');
  });
});
