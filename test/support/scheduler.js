/** Runs a scenario's threads under the seeded scheduler, and checks the pool after each run. */
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { scramble } from '../../dist/src/cli/random.js';
import { instantiate } from './instrument.js';
import { SCENARIOS } from './scenarios.js';

/** Runs a scenario once for each seed, and stops at the first that fails. Returns each run's trace. */
export async function explore(code, name, seeds) {
  const scenario = SCENARIOS[name];
  const deadFlags = new Int32Array(new SharedArrayBuffer(64));
  const workers = scenario.threads.map(
    (_, me) =>
      new Worker(new URL('./scheduler-thread.js', import.meta.url), {
        workerData: { me, code, name, deadFlags: deadFlags.buffer },
      }),
  );
  const lib = instantiate(code, 1, deadFlags);
  const runs = [];
  try {
    for (const seed of seeds) {
      deadFlags.fill(0);
      lib.restart();
      runs.push(await runOnce(lib, scenario, workers, seed));
    }
    return runs;
  } catch (cause) {
    const seed = seeds[runs.length];
    throw Object.assign(new Error(`"${name}" failed with SEED=${seed}: ${cause.message}`, { cause }), { seed });
  } finally {
    await Promise.all(workers.map((worker) => worker.terminate()));
  }
}

let created = 0;

async function runOnce(lib, scenario, workers, seed) {
  const subject = lib[scenario.kind ?? 'Pool'].create({ maxThreads: 5, ...scenario.options });
  const pool = subject.pool ?? subject;
  // The random generator restarts in each run, so this gives each pool an id of its own.
  new Int32Array(pool.buffer)[2] = ++created;
  const data = scenario.setUp(subject);
  pool.stats();
  const control = new Int32Array(new SharedArrayBuffer(64));
  control.set([-1, scramble(seed)]);
  const replies = workers.map((worker) => once(worker, 'message'));
  for (const worker of workers) worker.postMessage({ control, buffer: pool.buffer, data });
  const reports = (await Promise.all(replies)).map(([report]) => report);
  const [, , trace, lostWakeUp, sleeps] = control;
  for (const { error } of reports) assert.ifError(error);
  assert(!lostWakeUp, 'a thread slept with nobody left to wake it');
  if (scenario.kills) subject.recover();
  subject.check();
  const values = reports.map((report) => report.value);
  scenario.verify(subject, data, values);
  subject.clear?.();
  if (scenario.kind === undefined) for (const handle of pool.handles()) pool.free(handle);
  assert.equal(pool.totalPages, 0, 'a slot leaked');
  return { trace, sleeps, values };
}
