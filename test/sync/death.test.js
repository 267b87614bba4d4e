import { once } from 'node:events';
import { Piscina } from 'piscina';
import { describe, expect, test } from 'vitest';
import { Pool } from 'zsmalloc';
import { isProvenDead, ownIdentity } from '../../dist/src/platform/death-proof.js';
import {
  bytesOf,
  codeOf,
  fragment,
  MiB,
  same,
  SEED,
  seeded,
  sharedWords,
  spawn,
  until,
  urlOf,
} from '../support/helpers.js';

/** Code that a worker runs first, to take means of proof away from it. */
const refuse = (name) => `require('node:fs').${name} = () => { throw new Error('not on this system'); };`;
const PROOFS = { "Linux's": '', 'the portable': refuse('readlinkSync') };
const NO_PROOF = refuse('readlinkSync') + refuse('fstatSync');

/** Takes the lock of the class of 512 bytes, and holds it until `release` is set. */
function holdLock({ Pool, heapOf, locked }, { buffer, release }, post) {
  const heap = heapOf(Pool.attach(buffer));
  const hold = () => (post(), Atomics.wait(release, 0, 0));
  locked(heap, heap.classRecord(heap.classOfSize(512)), hold);
}

async function lockedBy(before, options) {
  const pool = Pool.create({ capacity: MiB, ...options });
  const release = sharedWords(1);
  const worker = spawn(holdLock, { buffer: pool.buffer, release }, { before });
  await worker.next();
  return { pool, worker, release };
}

describe.each(Object.entries(PROOFS))('with %s proof', (_, before) => {
  test('a thread that terminates the owner of a lock goes on, with no event loop', async () => {
    const { pool, worker } = await lockedBy(before);
    void worker.terminate();
    pool.free(pool.malloc(512));
    expect(pool.stats()).toMatchObject({ threads: 1, pagesUsed: 0 });
  });

  test('compact gives back the pages of a freed object that a dead thread had mapped', async () => {
    const pool = Pool.create({ capacity: MiB, maxObjectSize: 2 * MiB });
    const handle = pool.malloc(MiB / 2);
    const hang = (lib, task, post) => (
      lib.Pool.attach(task.buffer).map(task.handle),
      post(),
      Atomics.wait(task.never, 0, 0)
    );
    const worker = spawn(hang, { buffer: pool.buffer, handle, never: sharedWords(1) }, { before });
    await worker.next();
    await worker.terminate();
    pool.free(handle);
    await until(() => (pool.compact(), pool.totalPages === 0));
    expect(() => pool.malloc(2 * MiB)).toThrow(`it holds ${MiB} in all`);
  });

  test('a slow owner keeps its lock, and the waiter is told who it is', async () => {
    const { pool, worker, release } = await lockedBy(before, { lockTimeoutMs: 60 });
    expect(() => pool.malloc(512)).toThrow(`slot 2 (threadId ${worker.threadId})`);
    expect([codeOf(() => pool.compact() + pool.malloc(512)), pool.recover()]).toEqual(['ERR_ZS_LOCK_TIMEOUT', 0]);
    Atomics.store(release, 0, 1);
    Atomics.notify(release, 0);
    await worker.result;
    expect(pool.sizeOf(pool.malloc(512))).toBe(512);
  });

  test('a dead thread is found although a live one may have its number', async () => {
    const pool = Pool.create({ capacity: MiB });
    const idle = ({ Pool }, buffer, post) => (
      post(Pool.attach(buffer).name),
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0)
    );
    const first = spawn(idle, pool.buffer, { before });
    await first.next();
    await first.terminate();
    await spawn(idle, pool.buffer, { before }).next();
    expect([pool.recover(), pool.recover(), pool.stats().threads]).toEqual([1, 0, 2]);
  });

  test(`busy workers are killed, and all that they held comes back (SEED=${SEED})`, async () => {
    const pool = Pool.create({ capacity: 4 * MiB, maxThreads: 3 });
    const model = fragment(pool, 600, 700);
    const draw = seeded(SEED);
    const busy = ({ Pool }, { buffer, handles }, post) => {
      const pool = Pool.attach(buffer);
      for (const handle of handles.slice(0, 20)) pool.map(handle, 'ro');
      for (let i = 0; ; i++) {
        if (i === 100) post();
        pool.free(pool.malloc(1 + ((i * 997) % 4096)));
        pool.read(handles[i % handles.length]);
        if (i % 50 === 0 ? pool.compact() < 0 : pool.totalPages < 0) return;
      }
    };
    for (let kill = 0; kill < 12; kill++) {
      const workers = [0, 1].map(() => spawn(busy, { buffer: pool.buffer, handles: [...model.keys()] }, { before }));
      await Promise.all(workers.map((worker) => worker.next()));
      for (let i = draw(3000); i > 0; i--) pool.free(pool.malloc(700));
      const exits = workers.map((worker) => worker.terminate());
      pool.check();
      await Promise.all(exits);
    }
    await until(() => (pool.recover(), pool.stats().threads === 1), 'all are found dead');
    for (const [handle, bytes] of model) expect(same(pool.read(handle), bytes)).toBe(true);
    for (const handle of pool.handles()) pool.free(handle);
    expect(pool.totalPages).toBe(0);
  });
});

test.runIf(process.platform === 'linux')(
  'a witness whose number is in use again counts as dead only if its fingerprint differs',
  () => {
    const own = ownIdentity();
    const verdicts = [own.fingerprint, 0, own.fingerprint + 1].map((fingerprint) =>
      isProvenDead({ ...own, fingerprint }),
    );
    expect(verdicts).toEqual([false, false, true]);
  },
);

test('with no proof there is no takeover, until watch gives one', async () => {
  const unwatched = await lockedBy(NO_PROOF, { lockTimeoutMs: 60 });
  await unwatched.worker.terminate();
  expect([codeOf(() => unwatched.pool.malloc(512)), unwatched.pool.recover()]).toEqual(['ERR_ZS_LOCK_TIMEOUT', 0]);

  const { pool, worker } = await lockedBy(NO_PROOF, { lockTimeoutMs: 60 });
  pool.watch(worker);
  await worker.terminate();
  expect([pool.recover(), pool.sizeOf(pool.malloc(512))]).toEqual([1, 512]);
});

test("malloc takes back a dead thread's cached slots before it would fail", async () => {
  const pool = Pool.create({ capacity: 16 * MiB });
  const worker = spawn(({ Pool }, buffer) => Pool.attach(buffer).free(Pool.attach(buffer).malloc(100)), pool.buffer);
  await once(worker, 'exit');
  for (let page = 0; page < 4096; page++) pool.malloc(4096);
  expect(pool.stats().threads).toBe(1);
});

test("a piscina pool's workers come and go many more times than maxThreads", async () => {
  const pool = Pool.create({ capacity: MiB, maxThreads: 3 });
  const piscina = new Piscina({
    filename: urlOf('test/support/piscina-task.js'),
    minThreads: 0,
    maxThreads: 1,
    idleTimeout: 1,
  });
  const threadIds = new Set();
  for (let seed = 0; threadIds.size < 24; seed++) {
    const { handle, threadId } = await piscina.run({ buffer: pool.buffer, seed });
    expect(pool.read(handle)).toEqual(bytesOf(seed, 100));
    threadIds.add(threadId);
    const [worker] = piscina.threads;
    if (worker) await once(worker, 'exit');
  }
  await piscina.destroy();
  pool.check();
});
