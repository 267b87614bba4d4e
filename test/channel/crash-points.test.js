/** Stops each operation of the channel at every store and every call, and checks that no message is lost. */
import assert from 'node:assert/strict';
import { beforeAll, describe, expect, test } from 'vitest';
import { createWorld, EXCEPTION_MODES, forEachPoint } from '../support/crash-rig.js';
import { bytesOf, codeOf, same } from '../support/helpers.js';
import { bundle } from '../support/instrument.js';

let code;
beforeAll(async () => (code = await bundle([], ['channel'])));

const CAPACITY = 32 * 4096;
const MESSAGES = [bytesOf(1, 100), bytesOf(2, 9000), bytesOf(3, 40), bytesOf(4, 40_000)];
const numberOf = (bytes) => MESSAGES.findIndex((message) => same(message, bytes));
const rejectFirst = (channel) => codeOf(() => channel.consumeSync(() => assert.fail()));

/** The first two messages wait. Each returns what to stop, and what may be handled in all, by whoever. */
const OPERATIONS = {
  send: ({ victim }) => ({ run: () => victim.trySend(MESSAGES[2]), before: '0,1', after: '0,1,2' }),
  'send of a large message': ({ victim }) => ({
    run: () => victim.trySend(MESSAGES[3]),
    before: '0,1',
    after: '0,1,3',
  }),
  'send that waits and takes the turn': ({ victim }) => ({
    run: () => {
      const outcome = codeOf(() => victim.sendSync(new Uint8Array(CAPACITY), { timeoutMs: 0 }));
      if (outcome !== 'ERR_ZS_TIMEOUT') throw outcome;
    },
    before: '0,1',
    after: '0,1',
  }),
  close: ({ victim }) => ({ run: () => victim.close(), before: '0,1', after: '0,1' }),
  receive: ({ victim }) => ({ run: () => victim.tryReceive(), before: '0,1', after: '1' }),
  'consume, with a message that comes again': ({ victim, other, handled }) => {
    rejectFirst(other);
    other.close();
    return { run: () => victim.consumeSync((bytes) => handled.push(numberOf(bytes))), before: '0,1', after: '0,1' };
  },
  'consume that tries a message again, and gives it up': ({ victim, other, handled }) => {
    other.close();
    const note = (bytes) => handled.push(numberOf(bytes));
    const fail = (bytes) => (numberOf(bytes) === 0 ? assert.fail() : note(bytes));
    return { run: () => victim.consumeSync(fail, { maxAttempts: 2, onGiveUp: note }), before: '0,1', after: '0,1' };
  },
};

function stage(name) {
  const world = createWorld(code);
  const other = world.plain().Channel.create({ capacity: CAPACITY, maxMessages: 4, maxThreads: 3, lockTimeoutMs: 200 });
  for (const message of MESSAGES.slice(0, 2)) other.sendSync(message);
  const thread = world.stoppable();
  const set = { world, other, thread, victim: thread.lib.Channel.attach(other.buffer), handled: [] };
  return { ...set, ...OPERATIONS[name](set) };
}

/** With no call of `recover`. A message that comes twice has a higher attempt. */
function finish({ other, handled }) {
  other.close();
  other.consumeSync((bytes, attempt) => {
    if (handled.includes(numberOf(bytes))) assert(attempt > 1);
    else handled.push(numberOf(bytes));
  });
  other.check();
  other.recover();
  assert.equal(other.pool.totalPages, 0, 'a message leaked');
  return handled.toSorted().join();
}

describe.each(Object.keys(OPERATIONS))('%s', (name) => {
  test('killed at every store', () => {
    const points = forEachPoint((point) => {
      const set = stage(name);
      const { stopped } = set.thread.stopAt('kill', point, set.run);
      if (point % 2 === 0) set.other.check();
      expect(stopped ? [set.before, set.after] : [set.after]).toContain(finish(set));
      return stopped;
    });
    expect(points).toBeGreaterThan(2);
  });

  test.each(EXCEPTION_MODES)('with %s at every call, it does all or nothing', (mode) => {
    const points = forEachPoint((point) => {
      const set = stage(name);
      const { stopped, threw } = set.thread.stopAt(mode, point, set.run);
      set.victim.recover();
      set.victim.pool.stats();
      expect(finish(set)).toBe(threw ? set.before : set.after);
      return stopped;
    });
    expect(points).toBeGreaterThan(0);
  });
});

test('a message is finished once, although the freeing of its memory throws', async () => {
  const edit = [
    'heap/handles/thread-cache.ts',
    'if (mayBeScoped(word)',
    'if (word === 77) throw new RangeError(); if (mayBeScoped(word)',
  ];
  const channel = createWorld(await bundle([edit], ['channel']))
    .plain()
    .Channel.create({ capacity: CAPACITY });
  for (const size of [77, 1]) channel.sendSync(new Uint8Array(size));
  channel.close();
  const sizes = [];
  channel.consumeSync((bytes) => sizes.push(bytes.length));
  channel.check();
  expect(sizes).toEqual([77, 1]);
});

test('a sender killed at every store leaves all the room to the next', () => {
  const points = forEachPoint((point) => {
    const { other, thread, run } = stage('send of a large message');
    const { stopped } = thread.stopAt('kill', point, run);
    while (other.tryReceive() !== undefined);
    other.sendSync(new Uint8Array(CAPACITY), { timeoutMs: 5000 });
    return stopped;
  });
  expect(points).toBeGreaterThan(20);
});

test('a recovering thread killed at every store of a redelivery', () => {
  let points = 0;
  forEachPoint((first) => {
    let firstStopped;
    points += forEachPoint((point) => {
      const set = stage('consume, with a message that comes again');
      firstStopped = set.thread.stopAt('kill', first, set.run).stopped;
      const recoverer = set.world.stoppable();
      const channel = recoverer.lib.Channel.attach(set.other.buffer);
      const { stopped } = recoverer.stopAt('kill', point, () => channel.size);
      expect(finish(set)).toBe('0,1');
      return stopped;
    }, 3);
    return firstStopped;
  }, 7);
  expect(points).toBeGreaterThan(20);
});

test("a dead thread's message is a suspect, although the thread that requeues it is killed at every store", async () => {
  const sets = [];
  const points = forEachPoint((point) => {
    const set = stage('close');
    // Its handler never ends, so it holds the first message when it is killed.
    void set.victim.consume(() => new Promise(() => {}));
    set.thread.stopAt('kill', 1, () => {});
    const recoverer = set.world.stoppable();
    const channel = recoverer.lib.Channel.attach(set.other.buffer);
    sets.push(set);
    return recoverer.stopAt('kill', point, () => channel.size).stopped;
  });
  expect(points).toBeGreaterThan(5);
  for (const { other } of sets) {
    other.recover();
    other.close();
    const seen = [];
    const handle = async (bytes, attempt) => {
      await Promise.resolve();
      seen.push([numberOf(bytes), attempt, other.pending - other.size]);
    };
    await other.consume(handle, { concurrency: 2 });
    expect(seen).toEqual([
      [0, 2, 1],
      [1, 1, 1],
    ]);
    other.check();
  }
});
