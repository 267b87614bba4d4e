/** Runs a job queue under random kills, throws and poison jobs, in threads and in processes. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Worker } from 'node:worker_threads';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Channel } from 'zsmalloc/channel';
import { hasNames, memoryFolder, MiB, SEED, seeded } from '../support/helpers.js';

const WORKER = fileURLToPath(new URL('job-worker.js', import.meta.url));
const JOBS = Number(process.env.JOBS ?? 300);

/** Each makes three channels, and returns them with a function that starts a worker. */
const PLACES = {
  threads(options) {
    const channels = options.map(([, each]) => Channel.create(each));
    const start = (isSync) => {
      const worker = new Worker(WORKER, { workerData: { buffers: channels.map(({ buffer }) => buffer), isSync } });
      channels[0].pool.watch(worker);
      return { ended: once(worker, 'exit'), kill: () => worker.terminate() };
    };
    return [...channels, start];
  },
  processes(options) {
    const directory = memoryFolder();
    const start = (isSync) => {
      const child = spawn(process.execPath, [WORKER, JSON.stringify({ directory, isSync })], { stdio: 'inherit' });
      const ended = once(child, 'exit').then(([code]) => expect(code ?? 0).toBe(0));
      return { ended, kill: () => child.kill('SIGKILL') };
    };
    return [...options.map(([name, each]) => Channel.open(name, { ...each, directory })), start];
  },
};

/** Returns each job's kind with the outcomes that were reported for it. */
async function runJobs(place, killsAtRandom) {
  const draw = seeded(SEED);
  const [jobs, results, faults, start] = PLACES[place]([
    ['jobs', { capacity: MiB, maxMessages: 32, encoding: 'json' }],
    ['results', { capacity: MiB, encoding: 'json' }],
    ['faults', { capacity: MiB }],
  ]);
  for (const fault of ['throw', 'die', 'throw']) faults.sendSync(fault);
  const kinds = Array.from({ length: JOBS }, () => ['throws', 'throws once'][draw(20)] ?? 'healthy');
  // Two poison jobs lie close together, so that one healthy job can meet both.
  for (let at = draw(90); at < JOBS - 5; at += 300) kinds[at] = kinds[at + 1 + draw(4)] = 'poison';
  const workers = [];
  let isOver = false;
  onTestFinished(() => Promise.all(workers.map((worker) => ((isOver = true), worker.kill(), worker.ended))));
  const keepWorker = async (lane) => {
    while (!isOver && (!jobs.closed || jobs.pending > 0)) await (workers[lane] = start(lane === 2)).ended;
  };
  const outcomes = kinds.map(() => new Set());
  let reports = 0;
  const collecting = results.consume(({ id, outcome }) => {
    outcomes[id].add(outcome);
    if (killsAtRandom && ++reports % 30 === 0) void sleep(draw(3)).then(workers[draw(3)].kill);
  });
  for (const [id, kind] of kinds.entries()) void jobs.send({ id, kind });
  await Promise.all([jobs.end(), ...[0, 1, 2].map(keepWorker)]);
  results.close();
  await collecting;
  for (const channel of [jobs, results]) channel.check();
  expect([jobs.pending, faults.pending]).toEqual([0, 0]);
  for (const channel of [jobs, results, faults]) channel.destroy();
  return new Set(
    kinds.flatMap((kind, id) => [...(outcomes[id].size ? outcomes[id] : ['lost'])].map((o) => `${kind}: ${o}`)),
  );
}

describe.each(hasNames ? ['threads', 'processes'] : ['threads'])(`in %s (SEED=${SEED})`, (place) => {
  const EXPECTED = ['healthy: done', 'poison: given up', 'throws once: done', 'throws: given up'];

  test('where only poison jobs kill, no healthy job is given up', async () => {
    expect([...(await runJobs(place, false))].toSorted()).toEqual(EXPECTED);
  });

  test('under random kills, each job is done or given up', async () => {
    const seen = await runJobs(place, true);
    for (const unlucky of ['healthy: given up', 'throws once: given up']) seen.delete(unlucky);
    expect([...seen].toSorted()).toEqual(EXPECTED);
  });
});
