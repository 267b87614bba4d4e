import { execFileSync, spawnSync } from 'node:child_process';
import { chmodSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { bytesOf, MiB, root, tempFolder } from '../support/helpers.js';

const zsmalloc = (...args) =>
  spawnSync(process.execPath, [join(root, 'dist/lib/cli.js'), ...args], { encoding: 'utf8' });

// Windows has no such names, modes or special files, and macOS wants names in UTF-8.
const [isLinux, isPosix] = [process.platform === 'linux', process.platform !== 'win32'];

describe('pack', () => {
  test('stores and verifies files of every kind, and prints only JSON', () => {
    const folder = tempFolder();
    const files = {
      empty: '',
      zeros: Buffer.alloc(3 * 4096),
      noise: bytesOf(1, 2 * 4096),
      [isPosix ? 'odd \n\u001b name é' : 'odd name é']: 'x',
      'deep/large': Buffer.alloc(9 * MiB + 5, readFileSync(join(root, 'package-lock.json'))),
    };
    mkdirSync(join(folder, 'deep'));
    for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content);
    writeFileSync(Buffer.concat([Buffer.from(`${folder}/`), Buffer.of(isLinux ? 0xff : 0x7a)]), 'yz');
    symlinkSync(folder, join(folder, 'loop'), 'junction');
    symlinkSync('nowhere', join(folder, 'broken'), 'junction');
    if (isPosix) execFileSync('mkfifo', [join(folder, 'pipe')]);

    const { status, stdout, stderr } = zsmalloc('pack', folder, '--json', '--threads', '3');
    expect([status, stderr]).toEqual([0, '']);
    const { runs } = JSON.parse(stdout);
    expect(runs.map((run) => run.chainSize)).toEqual([4, 8]);
    for (const run of runs) {
      expect(Object.keys(run).join()).toBe(
        'chainSize,files,verifiedBytes,mmStat,pagesBeforeCompaction,pagesAfterCompaction',
      );
      expect(run).toMatchObject({ files: 6, verifiedBytes: 9 * MiB + 5 * 4096 + 8 });
      expect(run.mmStat).toMatchObject({ same_pages: 3, pages_compacted: 0, orig_data_size: 9 * MiB + 8 * 4096 });
      expect(run.mmStat.huge_pages).toBeGreaterThanOrEqual(2);
      expect(run.pagesAfterCompaction).toBeLessThan(run.pagesBeforeCompaction);
    }
  });

  test.runIf(isPosix)('names an unreadable file and goes on', () => {
    const folder = tempFolder();
    writeFileSync(join(folder, 'fine'), 'abc');
    writeFileSync(join(folder, 'secret\u001b[2J'), 'abc', { mode: 0 });
    chmodSync(folder, 0o755);
    // Root can read anything, unless it gives up the right to.
    const command = [process.execPath, join(root, 'dist/lib/cli.js'), 'pack', folder, '--json'];
    if (process.getuid() === 0) command.unshift('setpriv', '--bounding-set=-dac_override,-dac_read_search');
    const { status, stdout, stderr } = spawnSync(command[0], command.slice(1), { encoding: 'utf8' });
    expect([status, stderr]).toEqual([0, `zsmalloc: skipped "${folder}/secret\\u001b[2J": permission denied\n`]);
    expect(JSON.parse(stdout).runs[0]).toMatchObject({ files: 1, verifiedBytes: 3 });
  });

  test("prints the tables, and writes a report in which the folder's name stays text", () => {
    const folder = join(tempFolder(), isPosix ? '<img src=x onerror="1">' : "&img 'x'");
    const report = join(tempFolder(), 'report.html');
    mkdirSync(folder);
    const { status, stdout } = zsmalloc('pack', folder, '--chain-size', '16', '--free', '1', '--html', report);
    expect(status).toBe(0);
    expect(stdout).toMatch(/obj_allocated[^]*mm_stat[^]*huge_pages_since[^]*Pages after compaction/);
    const html = readFileSync(report, 'utf8');
    expect(html).toContain(isPosix ? '&#60;img src=x onerror=&#34;1&#34;&#62;' : '&#38;img &#39;x&#39;');
    expect(html + stdout).not.toMatch(/<img|<script|https?:|NaN/);
  });
});

test('classes lists the size classes', () => {
  expect(zsmalloc('classes').stdout).toMatch(/ 225 +3632 +8 +9 +99%[^]*123 classes.*\n.*3632 bytes/);
  expect(zsmalloc('classes', '--chain-size=4', '--page-size', '65536').stdout).toMatch(/ 65536 +1 +1 +100%/);
});

test('stress passes, prints its seed, and does not end before it has killed', () => {
  const { status, stdout } = zsmalloc('stress', '--seconds', '0.1', '--threads', '2', '--seed', '7', '--kill');
  expect([status, /seed 7[^]*Passed: .* [1-9]\d* workers/.test(stdout)]).toEqual([0, true]);
});

test.runIf(isPosix)('a reader that closes the pipe early causes no error', () => {
  const line = `"${process.execPath}" dist/lib/cli.js pack workers | head -1`;
  expect(spawnSync('sh', ['-c', line], { cwd: root, encoding: 'utf8' })).toMatchObject({
    stdout: 'Chain size 4\n',
    stderr: '',
  });
});

test('--help names every command and flag', () => {
  const { status, stdout } = zsmalloc('pack', '--help');
  expect(status).toBe(0);
  for (const word of 'pack classes stress --chain-size --threads --free --json --html --page-size --seconds --seed --kill'.split(
    ' ',
  )) {
    expect(stdout).toContain(word);
  }
});

test.each([
  [2, ''],
  [2, 'unpack'],
  [2, 'pack'],
  [2, 'pack . .'],
  [2, 'pack . --fast'],
  [2, 'pack . --chain-size 4,99'],
  [2, 'pack . --free 2'],
  [2, 'pack . --threads'],
  [2, 'pack . --html --json'],
  [2, 'pack . --json=no'],
  [2, 'classes --page-size 5000'],
  [2, 'stress --seconds soon'],
  [1, 'pack no-such-folder'],
  [1, 'pack package.json'],
  [1, 'pack src --html docs'],
  [1, 'pack src --html no-such-folder/report.html'],
])('status %i and one line for "zsmalloc %s"', (expected, line) => {
  const { status, stdout, stderr } = zsmalloc(...line.split(' ').filter(Boolean));
  expect([status, stdout]).toEqual([expected, '']);
  expect(stderr).toMatch(/^zsmalloc: .+\n$/);
});
