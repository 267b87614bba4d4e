import { MessageChannel, receiveMessageOnPort } from 'node:worker_threads';
import { Channel } from 'zsmalloc/channel';
import { crew, type Job } from '../harness/crew.js';
import { type Contender, inNanoseconds, race } from '../harness/race.js';
import type { Plan, Report } from '../harness/results.js';
import { handOver as job, type Rally, roundTrip, type Way } from '../jobs/hand-over.js';

const CAPACITY = 16 * 2 ** 20;
const SYNC: Way = 'Channel, sendSync to consumeSync';
const PLAIN: Way[] = ['postMessage, copy', 'postMessage, transfer'];

const newBuffer = (): SharedArrayBuffer => Channel.create({ capacity: CAPACITY }).buffer;

function pair<Data>(name: string, work: Job<Data>, data: Data): Promise<Contender> {
  const { port1, port2 } = new MessageChannel();
  return crew(name, { module: 'hand-over', job: work, data, threads: 2, ports: [port1, port2], inStep: true });
}

export async function handOver(report: Report, plan: Plan): Promise<void> {
  const compete = async (label: string, size: number, ways: readonly Way[]): Promise<number[]> => {
    const counters = (): Int32Array => new Int32Array(new SharedArrayBuffer(256));
    const pairs = ways.map((way) => pair(way, job, { way, size, buffer: newBuffer(), counters: counters() }));
    const rows = await race(plan, await Promise.all(pairs));
    const scaled = rows.map(({ name, samples }) => ({ name, samples: samples.map((millions) => millions * 1000) }));
    return ways.map(report.table(`messages of ${label}`, 'thousands a second', scaled));
  };
  for (const [label, size, bound] of [
    ['100 bytes', 100, 4],
    ['1 KiB', 1024, 5],
  ] as const) {
    const [ours, copy, transfer] = await compete(label, size, [SYNC, ...PLAIN, 'postMessage, 64 in one transfer']);
    report.target(
      `channel, ${label}: × the faster unbatched postMessage`,
      ours / Math.max(copy, transfer),
      'at least',
      bound,
    );
  }
  const [large, copy] = await compete('1 MiB', 2 ** 20, [SYNC, ...PLAIN]);
  report.target('channel, 1 MiB: × postMessage with a copy', large / copy, 'at least', 1.5);
  const [awaited, heard] = await compete('1 KiB, without blocking', 1024, [
    'Channel, await send to for await',
    'postMessage, copy, to a listener',
  ]);
  report.target('channel, await send to for await: × postMessage', awaited / heard, 'at least', 1.5);
}

export async function rally(report: Report, plan: Plan): Promise<void> {
  const ways: Rally['way'][] = ['Channel, blocking', 'Channel, with await', 'postMessage'];
  const pairs = ways.map((way) => pair(way, roundTrip, { way, buffers: [newBuffer(), newBuffer()] }));
  const rows = inNanoseconds(await race(plan, await Promise.all(pairs)));
  const [blocking, awaited, theirs] = ways.map(report.table('a round trip between two threads', 'ns', rows));
  report.target(
    "channel, the slower round trip: × postMessage's time",
    Math.max(blocking, awaited) / theirs,
    'at most',
    0.5,
  );
}

/** The sender offers 512 MiB, and the receiver takes one message for every hundred. */
export function backlog(report: Report, plan: Plan): void {
  const message = new Uint8Array(4096).fill(7);
  const growth = (send: () => void, receive: () => void): number[] => {
    const before = process.memoryUsage.rss();
    for (let i = 0; i < (plan.quick ? 2 ** 13 : 2 ** 17); i++) (i % 100 === 99 ? receive : send)();
    return [(process.memoryUsage.rss() - before) / 2 ** 20];
  };
  const channel = Channel.create({ capacity: CAPACITY });
  const { port1, port2 } = new MessageChannel();
  const of = report.table('a sender 100 times as fast as its receiver', 'MiB more resident', [
    {
      name: 'Channel of 16 MiB, which holds the sender back',
      samples: growth(
        () => channel.trySend(message),
        () => channel.tryReceive(),
      ),
    },
    {
      name: 'postMessage',
      samples: growth(
        () => port1.postMessage(message),
        () => receiveMessageOnPort(port2),
      ),
    },
  ]);
  const mib = of('Channel of 16 MiB, which holds the sender back');
  report.target(
    "channel, a fast sender: resident growth × the buffer's size",
    (mib * 2 ** 20) / channel.buffer.byteLength,
    'at most',
    1,
  );
  port1.close();
}
