/** How long requests wait while their keys expire again and again, with and without `staleMs`. */
import { setTimeout as sleep } from 'node:timers/promises';
import { SharedCache } from 'zsmalloc/cache';
import { percentile, type Plan, type Report } from '../harness/results.js';

const LOAD_MS = 100;
const KEYS = Array.from({ length: 20 }, (_, i) => `page:${i}`);

/** Every key is requested each millisecond, whether or not earlier requests have been answered. */
async function serve(staleMs: number, spanMs: number): Promise<{ times: number[]; loads: number }> {
  const cache = SharedCache.create({ maxMemory: 2 ** 24 });
  const pages = cache.namespace('', { encoding: 'string', ttlMs: 200, staleMs });
  let loads = -KEYS.length;
  const load = (key: string): Promise<string> => sleep(LOAD_MS, `${key} ${loads++}`.padEnd(400));
  const times: number[] = [];
  const request = async (key: string): Promise<void> => {
    const start = performance.now();
    await pages.fetch(key, load);
    times.push(performance.now() - start);
  };
  await Promise.all(KEYS.map((key) => pages.fetch(key, load)));
  const requests: Promise<void>[] = [];
  for (const end = performance.now() + spanMs; performance.now() < end; await sleep(1))
    requests.push(...KEYS.map(request));
  await Promise.all(requests);
  cache.destroy();
  return { times, loads };
}

export async function stale(report: Report, plan: Plan): Promise<void> {
  const spanMs = plan.quick ? 250 : 4000;
  const runs = [
    { name: 'SharedCache, staleMs', ...(await serve(60_000, spanMs)) },
    { name: 'SharedCache, no staleMs', ...(await serve(0, spanMs)) },
  ];
  const table = (title: string, unit: string, measure: (run: (typeof runs)[0]) => number): number =>
    report.table(
      title,
      unit,
      runs.map((run) => ({ name: run.name, samples: [measure(run)] })),
    )(runs[0].name);
  table('fetch with a lifetime of 200 ms and a load of 100 ms, 99th percentile', 'ms', (run) =>
    percentile(run.times, 0.99),
  );
  table('the longest fetch', 'ms', (run) => percentile(run.times, 1));
  table('reloads', 'for each key', (run) => run.loads / KEYS.length);
  // Each reload overlaps requests from its start, so a wait for one would show as a request of nearly its whole length.
  const waited = table(
    'requests that took over half a load',
    'requests',
    (run) => run.times.filter((ms) => ms > LOAD_MS / 2).length,
  );
  report.target('with staleMs and a load of 100 ms: requests that wait for a reload', waited, 'at most', 0);
}
