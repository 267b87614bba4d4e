import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { Pool } from 'zsmalloc';
import { SharedCache } from 'zsmalloc/cache';
import { Channel } from 'zsmalloc/channel';
import { hasNames, memoryFolder, MiB, root, spawn } from '../support/helpers.js';

const zsmalloc = (...args) =>
  spawnSync(process.execPath, [join(root, 'dist/lib/cli.js'), ...args], { encoding: 'utf8' });

describe.runIf(hasNames)('named memory', () => {
  test('list, stats and remove show and remove what an application has open', async () => {
    const directory = memoryFolder();
    const run = (...args) => zsmalloc(...args, '--directory', directory);
    const cache = SharedCache.open('shop', { directory, maxMemory: 2 * MiB }).set('key', 'value');
    await spawn(
      (lib, buffer, post) => (lib.SharedCache.attach(buffer), post(), new Promise(() => setInterval(() => {}, 99))),
      cache.buffer,
    ).next();
    const jobs = Channel.open('jobs', { directory, capacity: MiB });
    jobs.sendSync('job');
    jobs.detach();
    Pool.open('old', { directory, capacity: MiB }).detach();
    const old = readFileSync(join(directory, 'zsmalloc.old'));
    writeFileSync(join(directory, 'zsmalloc.old'), old.fill(1, 4, 5));
    writeFileSync(join(directory, 'other'), 'kept');
    symlinkSync(join(directory, 'other'), join(directory, 'zsmalloc.link'));

    expect(JSON.parse(run('list', '--json').stdout)).toMatchObject([
      { name: 'jobs', kind: 'channel', processes: 0 },
      { name: 'link', kind: 'unusable', processes: null },
      { name: 'old', kind: 'unusable', bytes: old.length, problem: expect.stringContaining('layout version 1') },
      { name: 'shop', kind: 'cache', processes: 1 },
    ]);
    expect(run('list').stdout).toMatch(/^shop +cache +2,0\d\d,\d{3} +1$/m);
    expect(run('stats', 'shop').stdout).toMatch(/open in 1 process\n\nentries +1\n[^]*obj_allocated.*\n.*\n Total/);
    expect(JSON.parse(run('stats', 'jobs', '--json').stdout)).toMatchObject({
      channel: { size: 1, pending: 1, closed: false },
      pool: { objects: 1, threads: 0 },
    });

    const failures = [run('remove', 'shop'), run('stats', 'old'), run('stats', 'none'), run('remove', '../other')];
    expect(failures.map(({ status }) => status)).toEqual([1, 1, 1, 2]);
    expect(failures[0].stderr).toMatch(/in use by 1 process.*--force/);
    for (const args of [['shop', '--force'], ['jobs'], ['old'], ['link']])
      expect(run('remove', ...args).status).toBe(0);
    expect([readdirSync(directory), cache.getString('key')]).toEqual([['other'], 'value']);
    cache.detach();
  });

  test('stress kills processes, and leaves no memory behind', () => {
    const { status, stdout, stderr } = zsmalloc('stress', '--processes', '2', '--kill', '--seconds', '2');
    expect([status, stderr]).toEqual([0, '']);
    expect(stdout).toMatch(/2 processes[^]*Passed: .* [1-9]\d* workers/);
    expect(readdirSync('/dev/shm').filter((file) => file.startsWith('zsmalloc-stress-'))).toEqual([]);
  });
});
