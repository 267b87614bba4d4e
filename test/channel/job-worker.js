/**
 * A worker of `kills.test.js`, as a thread or as a process. It reports each job that is done or given up through a
 * second channel. A job's `kind` says how it misbehaves.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { isMainThread, workerData } from 'node:worker_threads';
import { Channel } from 'zsmalloc/channel';

const { buffers, directory, isSync } = isMainThread ? JSON.parse(process.argv[2]) : workerData;
const [jobs, results] = ['jobs', 'results'].map((name, i) =>
  buffers ? Channel.attach(buffers[i], { encoding: 'json' }) : Channel.open(name, { directory, encoding: 'json' }),
);
const die = () => (isMainThread ? process.kill(process.pid, 'SIGKILL') : process.exit());

function run({ id, kind }, attempt) {
  if (kind === 'poison') die();
  if (kind === 'throws' || (kind === 'throws once' && attempt === 1)) throw new Error(`job ${id}`);
  results.sendSync({ id, outcome: 'done' });
}

/** The parent has sent a token for each time that `onGiveUp` is to fail. */
function onGiveUp({ id }) {
  const fault = faults.tryReceive();
  if (fault === 'die') die();
  if (fault === 'throw') throw fault;
  results.sendSync({ id, outcome: 'given up' });
}

const faults = buffers ? Channel.attach(buffers[2]) : Channel.open('faults', { directory });
const limit = { maxAttempts: 3, onGiveUp };
const runLater = (job, attempt) => sleep(job.id % 4).then(() => run(job, attempt));
while (!jobs.closed || jobs.pending > 0) {
  try {
    if (isSync) jobs.consumeSync(run, limit);
    else await Promise.all([1, 3].map((concurrency) => jobs.consume(runLater, { ...limit, concurrency })));
  } catch (error) {
    if (error !== 'throw') throw error;
  }
}
