/** Random programs for several threads, and a search of all their schedules on an ideal bounded queue. */

export const PAGE = 4096;
export const PAGES = 64;
export const THREADS = 4;
export const SIZES = [0, 8, 1000, PAGE, 5000, 10 * PAGE, 20 * PAGE, 33 * PAGE, 40 * PAGE, PAGES * PAGE];

const MOST_STATES = 3000;

/**
 * Each thread has a list of steps. `take` and `finish` are one message of a `consume`, with what its function does
 * between them. A step with `limitMs` gives up after that time. A thread that `drains` then consumes all that comes.
 * The channel is closed by a `close` step, or else once all steps are done.
 */
export function randomProgram(draw) {
  const pick = (...items) => items[draw(items.length)];
  const limitMs = () => (draw(6) === 0 ? 1 + draw(15) : undefined);
  const send = () => ({ op: 'send', size: pick(...SIZES), isSync: draw(2) === 0, limitMs: limitMs() });
  const receive = () => ({ op: 'receive', isSync: draw(2) === 0, limitMs: limitMs() });
  const pause = () => ({ op: 'pause', ms: pick(1, 5, 15) });
  const job = () => [{ op: 'take' }, ...pick([], [pause()], [send()], [pause(), send()]), { op: 'finish' }];
  const roles = [
    () => [send()],
    () => [send()],
    () => [receive()],
    job,
    () => [pause(), receive(), send()],
    () => pick([pause(), send()], [receive()], job(), [{ op: pick('close', 'pause'), ms: 1 }]),
  ];
  const threads = Array.from({ length: THREADS }, () => {
    const role = pick(...roles);
    return { steps: Array.from({ length: draw(4) }, role).flat(), drains: pick('', '', 'consume', 'consumeSync') };
  });
  return { maxMessages: pick(1, 3, 100, 100), threads };
}

/**
 * Whether the program ends under every schedule. A send may go in if the bytes fit, and must if the pages do, which
 * `pagesOf` gives for a message that shares them with no other. A program with too many schedules gets `false`.
 */
export function alwaysFinishes({ maxMessages, threads }, pagesOf) {
  const seen = new Set();
  const sum = (sizes, cost) => sizes.reduce((total, size) => total + cost(size), 0);
  const visit = (state) => {
    const key = JSON.stringify(state);
    if (seen.has(key)) return true;
    if (seen.add(key).size > MOST_STATES) return false;
    const { at, held, queue, closed } = state;
    if (threads.every(({ steps }, t) => at[t] === steps.length)) return true;
    const inside = [...queue, ...held.filter((size) => size !== null)];
    const [must, may] = [[], []];
    threads.forEach(({ steps, drains }, t) => {
      const step = steps[at[t]];
      const next = (change, to = at[t] + 1) => ({ ...state, at: at.with(t, to), ...change });
      const rest = { queue: queue.slice(1) };
      if (step === undefined) return drains && queue.length > 0 && must.push({ ...state, ...rest });
      if (step.limitMs !== undefined || step.op === 'pause') must.push(next());
      if (step.op === 'close') must.push(next({ closed: true }));
      if (step.op === 'finish') must.push(next({ held: held.with(t, null) }));
      if (step.op === 'receive' && (closed || queue.length > 0)) must.push(next(rest));
      if (step.op === 'take' && queue.length > 0) must.push(next({ ...rest, held: held.with(t, queue[0]) }));
      if (step.op === 'take' && closed && inside.length === 0)
        must.push(next({}, steps.findIndex(({ op }, i) => i > at[t] && op === 'finish') + 1));
      if (step.op !== 'send') return;
      const all = [...inside, step.size];
      if (closed) must.push(next());
      else if (all.length <= maxMessages && sum(all, Number) <= PAGES * PAGE)
        (sum(all, pagesOf) <= PAGES ? must : may).push(next({ queue: [...queue, step.size] }));
    });
    return must.length > 0 && [...must, ...may].every(visit);
  };
  return visit({ at: threads.map(() => 0), held: threads.map(() => null), queue: [], closed: false });
}
