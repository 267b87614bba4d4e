/** The ways in which a sender that keeps its input can hand it to piscina's tasks, each as a contender. */
import { Piscina } from 'piscina';
import { Pool } from 'zsmalloc';
import { shareAsync } from 'zsmalloc/values';
import type { Input, Task } from '../jobs/piscina-task.js';
import type { Contender } from './race.js';

export const SHARE = 'zsmalloc, share and borrow';
export const COPY = "piscina's copy";
export const TRANSFER = 'a copy, transferred';
export const NEW_BUFFER = 'a new SharedArrayBuffer';
/** The least that any way can do: one copy into warm memory, with no allocator, no format and no safety. */
export const BY_HAND = 'SharedArrayBuffers reused by hand';
export type Way = typeof SHARE | typeof COPY | typeof TRANSFER | typeof NEW_BUFFER | typeof BY_HAND;

/** What is done with each input. */
export interface Shape {
  readonly tasks: number;
  /** Whether each task reads only its own share of the pixels. A transfer then copies only that share. */
  readonly inBands?: boolean;
  readonly result: Task['result'];
}

type Run = (task: Task, transferList?: ArrayBuffer[]) => Promise<unknown>;

const THREADS = 2;
/** Enough to keep both threads busy while the sender copies. */
const INPUTS_IN_FLIGHT = 4;

export function imageOf(bytes: number): Input {
  return { width: 1024, pixels: new Uint8Array(bytes).map((_, i) => i * 31) };
}

function senderOf(way: Way, input: Input, { tasks, inBands, result }: Shape, run: Run): () => Promise<unknown> {
  const pixels = input.pixels ?? new Uint8Array(0);
  const step = pixels.length / tasks;
  const bands = Array.from({ length: tasks }, (_, i): Task['band'] =>
    inBands ? [i * step, (i + 1) * step] : undefined,
  );
  const runAll = (sent: Task['input']): Promise<unknown> =>
    Promise.all(bands.map((band) => run({ input: sent, band, result })));
  if (way === COPY) return () => runAll(input);
  if (way === TRANSFER) {
    const runOne = (copy: Uint8Array<ArrayBuffer>): Promise<unknown> =>
      run({ input: { ...input, pixels: copy }, result }, [copy.buffer]);
    return () => Promise.all(bands.map((band) => runOne(pixels.slice(band?.[0], band?.[1]))));
  }
  if (way === NEW_BUFFER || way === BY_HAND) {
    const unused: Buffer[] = [];
    return async (): Promise<void> => {
      const buffer = unused.pop() ?? Buffer.from(new SharedArrayBuffer(pixels.length));
      // `fill` is the fastest copy into shared memory that Node has.
      await runAll({ ...input, pixels: buffer.fill(pixels) });
      if (way === BY_HAND) unused.push(buffer);
    };
  }
  const pool = Pool.create({ capacity: 2 ** 26, maxObjectSize: 2 ** 26 });
  return async (): Promise<unknown> => {
    using shared = await shareAsync(pool, input);
    return await runAll(shared);
  };
}

/** Its trial resolves to inputs a second. Each contender has a piscina of its own. */
export function piscinaContender(way: Way, input: Input, shape: Shape, name: string = way): Required<Contender> {
  const filename = new URL('../jobs/piscina-task.js', import.meta.url).href;
  const piscina = new Piscina<Task, unknown>({ filename, minThreads: THREADS, maxThreads: THREADS });
  const send = senderOf(way, input, shape, (task, list) => piscina.run(task, { transferList: list as never }));
  return {
    name,
    async trial(ms: number): Promise<number> {
      const start = performance.now();
      let done = 0;
      const keepSending = async (): Promise<void> => {
        do await send().then(() => done++);
        while (performance.now() < start + ms);
      };
      await Promise.all(Array.from({ length: INPUTS_IN_FLIGHT }, keepSending));
      return (1000 * done) / (performance.now() - start);
    },
    close: () => piscina.destroy(),
  };
}
