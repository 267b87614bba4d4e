/** C's `malloc`, from the C library, mimalloc and jemalloc, through `peer.c`. */
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { pinned } from './pinning.js';
import type { Contender } from './race.js';
import type { Report } from './results.js';

export const GLIBC: string = 'C, glibc';

export interface Native {
  readonly name: string;
  run(workload: string, threads: number, amount: number): number;
}

const OTHERS = [
  ['mimalloc', 'libmimalloc.so.2', 'libmimalloc2.0'],
  ['jemalloc', 'libjemalloc.so.2', 'libjemalloc2'],
];

const source = fileURLToPath(new URL('../../../bench/peer.c', import.meta.url));
const program = fileURLToPath(new URL('../peer', import.meta.url));

function native(name: string, preload: string): Native {
  const options = { env: { ...process.env, LD_PRELOAD: preload }, stdio: 'pipe' } as const;
  const run = (workload: string, threads: number, amount: number): number => {
    const command = [program, workload, String(threads), String(amount)];
    const [first, ...rest] = threads === 1 ? pinned(command) : command;
    return Number(execFileSync(first, rest, options));
  };
  return { name, run };
}

export function findNatives(report: Report): Native[] {
  try {
    execFileSync('cc', ['-O2', '-pthread', source, '-o', program, '-ldl'], { stdio: 'pipe' });
  } catch {
    report.notes.push('The C peers were skipped: `cc` could not build bench/peer.c.');
    return [];
  }
  const found = [native(GLIBC, '')];
  for (const [name, library, debian] of OTHERS) {
    const peer = native(`C, ${name}`, library);
    if (peer.run(`is-${name}`, 1, 0) === 1) found.push(peer);
    else report.notes.push(`${name} was skipped: ${library} is not installed (Debian: ${debian}).`);
  }
  return found;
}

export function nativeContenders(natives: readonly Native[], workload: string, threads: number): Contender[] {
  return natives.map(({ name, run }) => ({ name, trial: async (ms: number) => run(workload, threads, ms) }));
}
