/**
 * One real thread under the seeded scheduler. Only the thread whose turn it is runs, and it draws
 * the next turn from a generator in shared memory, so a seed fixes the whole interleaving.
 */
import { parentPort, workerData } from 'node:worker_threads';
import { instantiate } from './instrument.js';
import { SCENARIOS } from './scenarios.js';

const { me, code, name } = workerData;
const scenario = SCENARIOS[name];
const count = scenario.threads.length;
const deadFlags = new Int32Array(workerData.deadFlags);

// The words of a run's control block, then one for each thread: RUNNABLE, DONE, or the word it sleeps on.
const [TURN, RANDOM, TRACE, LOST_WAKE_UP, SLEEPS, STATUS] = [0, 1, 2, 3, 4, 5];
const [RUNNABLE, DONE] = [-1, -2];
const KILLED = new RangeError('killed by the scheduler');

let control;
let burst = 0;
let clock = 0;
let stepsToLive = Infinity;
let isScheduled = false;

function draw(bound) {
  control[RANDOM] = Math.imul(control[RANDOM], 1664525) + 1013904223;
  return Math.floor(((control[RANDOM] >>> 8) * bound) / 2 ** 24);
}

const threadsWhere = (test) =>
  [...control.subarray(STATUS, STATUS + count).keys()].filter((i) => test(control[STATUS + i]));

function handOver(next) {
  control[TRACE] = Math.imul(control[TRACE], 31) + next + burst;
  Atomics.store(control, TURN, next);
  if (next !== me) Atomics.notify(control, TURN);
}

function awaitTurn(wanted = me) {
  for (let turn; (turn = Atomics.load(control, TURN)) !== wanted;) Atomics.wait(control, TURN, turn);
}

/**
 * Picks the thread that runs next. If all are asleep, one of them times out, which is a lost wake-up unless a thread
 * was killed.
 */
function pick() {
  const runnable = threadsWhere((status) => status === RUNNABLE);
  if (runnable.length > 0) return runnable[draw(runnable.length)];
  const sleepers = threadsWhere((status) => status !== DONE);
  if (sleepers.length > 0 && !scenario.kills) control[LOST_WAKE_UP] = 1;
  return sleepers.length > 0 ? sleepers[draw(sleepers.length)] : count;
}

function yieldTurn() {
  handOver(pick());
  awaitTurn();
  // Short and long bursts are equally likely, so a thread can stall at any step for any length of time.
  burst = 1 + draw(2 ** draw(scenario.longestBurst ?? 9));
}

function step() {
  if (!isScheduled) return;
  if (--stepsToLive < 0) throw KILLED;
  if (--burst <= 0) yieldTurn();
}

const lib = instantiate(code, me + 2, deadFlags, {
  step,
  wait(words, at, value) {
    if (words[at] !== value) return 'not-equal';
    // Word 0 is never notified: a wait on it is a pause.
    if (at !== 0) control[STATUS + me] = words.byteOffset / 4 + at;
    control[SLEEPS]++;
    yieldTurn();
    const wasWoken = control[STATUS + me] === RUNNABLE && at !== 0;
    control[STATUS + me] = RUNNABLE;
    return wasWoken ? 'ok' : 'timed-out';
  },
  notify(words, at, most) {
    const sleepers = threadsWhere((status) => status === words.byteOffset / 4 + at);
    const woken = most === 1 ? sleepers.splice(draw(sleepers.length), 1) : sleepers;
    for (const sleeper of woken) control[STATUS + sleeper] = RUNNABLE;
  },
  globals: {
    performance: { now: () => 0 },
    Date: { now: () => clock },
    Math: Object.create(Math, { random: { value: () => draw(1000) / 1000 } }),
  },
});

parentPort.on('message', (run) => {
  control = run.control;
  // The clock advances a second for each run, so that periodic work happens once in each.
  clock += 1000;
  // Threads attach in order, so that each has the same slot in every replay.
  awaitTurn(-1 - me);
  const subject = lib[scenario.kind ?? 'Pool'].attach(run.buffer);
  control[STATUS + me] = RUNNABLE;
  stepsToLive = scenario.kills && me === 0 ? draw(scenario.kills) : Infinity;
  burst = 0;
  handOver(me + 1 < count ? -2 - me : pick());
  awaitTurn();
  const report = {};
  isScheduled = true;
  try {
    report.value = scenario.threads[me](subject, run.data, step, lib);
    subject.detach();
  } catch (error) {
    if (error !== KILLED) report.error = error.stack;
  }
  isScheduled = false;
  if (stepsToLive < 0 || report.error) Atomics.store(deadFlags, me + 2, 1);
  control[STATUS + me] = DONE;
  handOver(pick());
  parentPort.postMessage(report);
});
