/** Linux's own clocks, in milliseconds. Those of Bun and Deno start anew in each process, and so cannot be compared. */
import { loadLibc } from '#internal/named/libc.js';

const CLOCK_MONOTONIC = 1;
const CLOCK_PROCESS_CPUTIME_ID = 2;

let getTime: ((clock: number, result: bigint) => number) | undefined;

function read(clock: number): number {
  const { ffi, scratch, scratchAddress } = loadLibc();
  getTime ??= ffi.bind<NonNullable<typeof getTime>>('clock_gettime', ['i32', 'i64'], 'i32');
  getTime(clock, scratchAddress);
  return Number(scratch.getBigInt64(0, true)) * 1e3 + Number(scratch.getBigInt64(8, true)) / 1e6;
}

export const systemTime = (): number => read(CLOCK_MONOTONIC);

/** The processor time that all threads of this process have used. */
export const processorTime = (): number => read(CLOCK_PROCESS_CPUTIME_ID);
