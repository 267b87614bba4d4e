import { beforeAll, describe, expect, test } from 'vitest';
import { SEED } from '../support/helpers.js';
import { bundle } from '../support/instrument.js';
import { SCENARIOS } from '../support/scenarios.js';
import { explore } from '../support/scheduler.js';

const RUNS = Number(process.env.INTERLEAVINGS ?? 120);
const seedsFrom = (first, count) => Array.from({ length: count }, (_, i) => first + i);

let code;
beforeAll(async () => (code = await bundle()));

test.each(Object.keys(SCENARIOS))('%s', async (name) => {
  const runs = await explore(code, name, seedsFrom(SEED, RUNS));
  expect(new Set(runs.map((run) => run.trace)).size).toBeGreaterThan(RUNS / 2);
});

test('a seed replays the same interleaving, in which threads sleep', async () => {
  const runs = await explore(code, "the lock's sleep and wake", [1, 2, 3, 1, 2, 3]);
  expect(runs.slice(3)).toEqual(runs.slice(0, 3));
  expect(runs.some((run) => run.sleeps > 0)).toBe(true);
});

describe('finds a planted race, and finds it again from its seed', () => {
  test.each([
    ['a mover that ignores pins', 'map against move', ['maintenance/moves.ts', /isHeld\s+\? 0\s+:/, '']],
    [
      'a mover that does not flag the location',
      'write against move',
      ['maintenance/moves.ts', 'from | Moving.Flag', 'from'],
    ],
    [
      'pin lists that nobody reads',
      'free against unmap',
      ['heap/access/pins.ts', 'status !== State.Live && isListed', 'false && isListed'],
    ],
    [
      'a free that is not atomic',
      'free against free',
      [
        'heap/fast-path.ts',
        'Atomics.compareExchange(words, at, live, (live + heap.liveToIdle) | 0) === live',
        'words[at] === live && (words[at] = live + heap.liveToIdle)',
      ],
    ],
    ['an unlock that wakes nobody', "the lock's sleep and wake", ['sync/lock.ts', 'wake(words, lock, 1)', '']],
    [
      'an allocation that does not look whether its scope has closed',
      'scope: close against malloc, free and keep',
      ['heap/scopes/lifecycle.ts', '!== serial) return 0', '!== serial && false) return 0'],
    ],
    [
      'the same, on the fast path',
      'scope: close against malloc, free and keep',
      ['heap/fast-path.ts', 'words[record + ScopeRow.Open] === serial', 'true'],
    ],
    [
      'a send that wakes nobody',
      'channel: sleep against wake',
      ['channel/enqueue.ts', 'if (sent === Sent.Yes) queue.notEmpty.notify();', ''],
    ],
    [
      "a dead thread's attempt that is not counted",
      'channel: a death against retries and giving up',
      ['channel/repair.ts', 'requeue(queue, slot, true)', 'requeue(queue, slot, false)'],
    ],
    [
      'a writer that leaves the old tag alone',
      'cache: local copies against set',
      ['table/buckets.ts', 'if (from !== 0) table.setTag', 'if (false) table.setTag'],
    ],
    [
      'a credit that is spent with no second look under the lock',
      'cache: inserts at maxEntries, one of them killed',
      [
        'table/entry-count.ts',
        'if (words[ownShard + Shard.Credits] === 0) return false;',
        'if (words[ownShard + Shard.Credits] === 0) words[ownShard + Shard.Credits]++;',
      ],
    ],
    [
      'an update that does not compare',
      'cache: update against update',
      ['cache/operations/write.ts', 'expected !== undefined &&', 'false &&'],
    ],
  ])('%s', async (_, name, edit) => {
    const faulty = await bundle([edit]);
    const failure = await explore(faulty, name, seedsFrom(1, 1000)).catch((error) => error);
    expect(failure.seed).toBeGreaterThan(0);
    await expect(explore(faulty, name, [failure.seed])).rejects.toThrow(failure.message.split('\n')[0]);
  });
});
