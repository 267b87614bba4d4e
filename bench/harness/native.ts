/** C's `malloc`, from the C library and from mimalloc, through `peer.c`. */
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import type { Contender } from './race.js';
import type { Report } from './results.js';

export const GLIBC: string = 'C, glibc';

export interface Native {
  readonly name: string;
  run(workload: string, threads: number, amount: number): number;
}

const source = fileURLToPath(new URL('../../../bench/peer.c', import.meta.url));
const program = fileURLToPath(new URL('../peer', import.meta.url));

function native(name: string, preload: string): Native {
  const options = { env: { ...process.env, LD_PRELOAD: preload }, stdio: 'pipe' } as const;
  return { name, run: (...args) => Number(execFileSync(program, args.map(String), options)) };
}

export function findNatives(report: Report): Native[] {
  try {
    execFileSync('cc', ['-O2', '-pthread', source, '-o', program, '-ldl'], { stdio: 'pipe' });
  } catch {
    report.notes.push('The C peers were skipped: `cc` could not build bench/peer.c.');
    return [];
  }
  const mimalloc = native('C, mimalloc', 'libmimalloc.so.2');
  if (mimalloc.run('is-mimalloc', 1, 0) === 1) return [native(GLIBC, ''), mimalloc];
  report.notes.push('mimalloc was skipped: libmimalloc.so.2 is not installed (Debian: libmimalloc2.0).');
  return [native(GLIBC, '')];
}

export function nativeContenders(natives: readonly Native[], workload: string, threads: number): Contender[] {
  return natives.map(({ name, run }) => ({ name, trial: async (ms: number) => run(workload, threads, ms) }));
}
