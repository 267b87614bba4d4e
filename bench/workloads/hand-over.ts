import { MessageChannel } from 'node:worker_threads';
import { Pool } from 'zsmalloc';
import { crew } from '../harness/crew.js';
import { type Contender, race } from '../harness/race.js';
import type { Plan, Report } from '../harness/results.js';
import { type Channel, handOver as job, WINDOW } from '../jobs/hand-over.js';

const WAYS: Channel['way'][] = ['zsmalloc handles in a ring', 'postMessage, copy', 'postMessage, transfer'];

function contender(way: Channel['way'], size: number): Promise<Contender> {
  const { port1, port2 } = new MessageChannel();
  const data: Channel = {
    way,
    size,
    buffer: Pool.create({ capacity: 256 * 2 ** 20 }).buffer,
    counters: new Int32Array(new SharedArrayBuffer(256)),
    ring: new Float64Array(new SharedArrayBuffer(8 * WINDOW)),
  };
  return crew(way, { module: 'hand-over', job, data, threads: 2, ports: [port1, port2] });
}

export async function handOver(report: Report, plan: Plan): Promise<void> {
  for (const kib of [1, 4]) {
    const rows = await race(plan, await Promise.all(WAYS.map((way) => contender(way, kib * 1024))));
    const [ours, ...theirs] = WAYS.map(report.table(`hand-over, ${kib} KiB`, 'million messages a second', rows));
    if (kib === 1)
      report.target('hand-over, 1 KiB: × the faster postMessage', ours / Math.max(...theirs), 'at least', 3);
  }
}
