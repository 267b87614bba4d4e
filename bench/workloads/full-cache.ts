/** A cache as it spends its life: full, with sizes shifting and entries expiring. */
import { setTimeout as sleep } from 'node:timers/promises';
import { seeded } from '#internal/cli/random.js';
import { SharedCache } from 'zsmalloc/cache';
import { startCompactor } from 'zsmalloc/compactor';
import { crew } from '../harness/crew.js';
import { race } from '../harness/race.js';
import type { Plan, Report, Row, Workload } from '../harness/results.js';
import { insertForEver } from '../jobs/hot.js';

const CALLS = 'million calls a second';

/** Values of 100 bytes, some read again, then of 1,000 with lifetimes that end together, then of 300. Returns each call's time. */
function shiftSizes(cache: SharedCache, times: Float32Array): void {
  const draw = seeded(1);
  const noise = Uint8Array.from({ length: 1000 }, () => draw(256));
  const target = new Uint8Array(1000);
  const { now } = Date;
  let [call, clock] = [0, now()];
  // A clock that follows the calls makes every run do the same work in the same call.
  Date.now = (): number => clock;
  for (const size of [100, 1000, 300]) {
    const value = noise.subarray(0, size);
    const options = { ttlMs: size === 1000 ? 1000 : Infinity };
    for (let i = 0; i < (1.2 * cache.pool.capacity) / (size + 32); i++) {
      const [key, old] = [`${size}:${i}`, `${size}:${draw(i + 1)}`];
      const start = performance.now();
      cache.set(key, value, options);
      if (i % 4 === 0) cache.getInto(old, target);
      times[call++] = performance.now() - start;
    }
    clock += 2000;
  }
  Date.now = now;
}

export function pausesAt(mib: number): Workload {
  return (report, plan) => pauses(report, plan.quick ? 4 : mib);
}

async function pauses(report: Report, mib: number): Promise<void> {
  const [wall, own]: Row[][] = [[], []];
  for (const hasCompactor of [false, true]) {
    const name = `SharedCache, ${mib} MiB${hasCompactor ? ', with a compactor' : ''}`;
    const times = new Float32Array(mib * 2 ** 14);
    const least = new Float32Array(times.length).fill(Infinity);
    let best = Infinity;
    for (let run = 0; run < 3; run++) {
      const cache = SharedCache.create({ capacity: mib * 2 ** 20 });
      const compactor = hasCompactor ? await startCompactor(cache.pool) : undefined;
      shiftSizes(cache, times);
      await compactor?.stop();
      cache.destroy();
      times.forEach((ms, call) => (least[call] = Math.min(least[call], ms)));
      best = Math.min(
        best,
        times.reduce((a, b) => Math.max(a, b)),
      );
    }
    wall.push({ name, samples: [best] });
    // What a call takes in every run is its own work, and the rest is the collector's or the system's.
    if (!hasCompactor) own.push({ name, samples: [least.reduce((a, b) => Math.max(a, b))] });
  }
  report.table('the longest call, in the best of three runs', 'ms', wall);
  report.table("the longest call's own work", 'ms', own);
  for (const { name, samples } of wall) report.target(`${name}: ms of the longest call`, samples[0], 'below', 10);
  report.target(`${own[0].name}: ms of the longest call's own work`, own[0].samples[0], 'below', 2);
}

function inserter(
  name: string,
  plan: Plan,
  buffer: SharedArrayBuffer,
  hasLifetimes: boolean,
  threads: number,
  size: number = 20,
): ReturnType<typeof crew> {
  return crew(name, {
    module: 'hot',
    job: insertForEver,
    data: { buffer, size, hasLifetimes, warmUpMs: plan.quick ? 10 : 3000 },
    threads,
  });
}

const newBuffer = (): SharedArrayBuffer => SharedCache.create({ capacity: 2 ** 26 }).buffer;

export async function lifetimes(report: Report, plan: Plan): Promise<void> {
  const names = ['SharedCache, lifetimes of 1 to 31 s', 'SharedCache, no lifetimes'];
  const crews = [
    await inserter(names[0], plan, newBuffer(), true, 1),
    await inserter(names[1], plan, newBuffer(), false, 1),
  ];
  const [some, none] = names.map(report.table('set in a full cache', CALLS, await race(plan, crews)));
  report.target('set in a full cache with lifetimes: × none', some / none, 'at least', 0.7);
}

/** With values of 20 bytes the cache runs out of entries, and with 120 bytes it runs out of pages. */
export async function inserts(report: Report, plan: Plan): Promise<void> {
  for (const [limit, size] of [
    ['maxEntries', 20],
    ['its capacity', 120],
  ] as const) {
    const names = ['SharedCache on 1', 'SharedCache on 2'];
    const crews = [
      await inserter(names[0], plan, newBuffer(), false, 1, size),
      await inserter(names[1], plan, newBuffer(), false, 2, size),
    ];
    const title = `new keys in a cache that is at ${limit}`;
    const [one, two] = names.map(report.table(`${title}, by threads`, CALLS, await race(plan, crews)));
    report.target(`${title}: 2 threads × 1`, two / one, 'at least', 1.5);
  }
}

export async function massExpiry(report: Report, plan: Plan): Promise<void> {
  const [count, spanMs] = plan.quick ? [5000, 100] : [650_000, 8000];
  const value = new Uint8Array(20);
  const longestSize = async (writes: number): Promise<number[]> => {
    const cache = SharedCache.create({ capacity: 2 ** 26 });
    const start = Date.now() + spanMs / 4;
    for (let i = 0; i < count; i++)
      cache.set(`key:${i}`, value, { ttlMs: Math.max(1, start + (i * spanMs) / count - Date.now()) });
    cache.stats();
    await sleep(start - Date.now());
    let longest = 0;
    for (let look = 0; look < 8; look++) {
      for (const end = Date.now() + spanMs / 8; Date.now() < end; await sleep(1)) {
        for (let i = 0; i < writes; i++) cache.set(`other:${i}`, value);
      }
      const before = performance.now();
      void (look % 2 ? cache.size : cache.stats());
      longest = Math.max(longest, performance.now() - before);
    }
    return [longest];
  };
  const rows = [
    { name: 'SharedCache, idle', samples: await longestSize(0) },
    { name: 'SharedCache, beside 20,000 writes a second', samples: await longestSize(20) },
  ];
  const of = report.table('size or stats() each second, while 650,000 entries expire', 'ms at most', rows);
  report.target('size while entries expire: ms', of(rows[0].name), 'below', 150);
  report.target('size while entries expire, beside a writer: ms', of(rows[1].name), 'below', 5);
}
