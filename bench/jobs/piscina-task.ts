/** The task of the piscina benchmarks. It does next to nothing, so that what is measured is the passing of its input. */
import { move } from 'piscina';
import { borrow, type Shared } from 'zsmalloc/values';

/** An image, or else a document as a string or as records. */
export interface Input {
  readonly width?: number;
  readonly pixels?: Uint8Array;
  readonly text?: string;
  readonly records?: readonly object[];
}

export interface Task {
  readonly input: Input | Shared<Input>;
  /** The range of pixels to read. Without it the task reads all. */
  readonly band?: readonly [start: number, end: number];
  /** Whether it returns a number, or a new array as large as what it read, and how that travels. */
  readonly result: 'number' | 'copied' | 'transferred';
}

function work({ pixels, text, records }: Input, { band, result }: Task): unknown {
  if (pixels === undefined) return text?.indexOf('\0') ?? records?.length;
  const bytes = band === undefined ? pixels : pixels.subarray(...band);
  let sum = 0;
  // One byte of each cache line.
  for (let i = 0; i < bytes.length; i += 64) sum += bytes[i];
  if (result === 'number') return sum;
  const output = new Uint8Array(bytes.length).fill(sum | 1);
  return result === 'copied' ? output : move(output);
}

export default function runTask(task: Task): unknown {
  const { input } = task;
  return 'handle' in input ? borrow(input, (value) => work(value, task)) : work(input, task);
}
