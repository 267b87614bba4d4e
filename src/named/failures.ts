/** Turns the system's errors about a name's file into errors with our codes, which say what to do. */
import { printable, show, ZsmallocError, type ZsmallocErrorCode } from '../errors.js';
import type { Place } from './names.js';

const NO_DIRECTORY = 'Make that directory, or give the option directory.';
const TOO_LITTLE = 'Make it smaller, or give the process more memory.';
const TOO_MANY = 'Raise the limit on open files: each attached thread needs one.';

const ADVICE: Record<string, [ZsmallocErrorCode, string] | undefined> = {
  ENOENT: ['ERR_ZS_NOT_FOUND', NO_DIRECTORY],
  ENOTDIR: ['ERR_ZS_NOT_FOUND', NO_DIRECTORY],
  ENOMEM: ['ERR_ZS_OUT_OF_MEMORY', TOO_LITTLE],
  ENOSPC: ['ERR_ZS_OUT_OF_MEMORY', `${TOO_LITTLE} In Docker, raise --shm-size.`],
  EMFILE: ['ERR_ZS_TOO_MANY_THREADS', TOO_MANY],
  ENFILE: ['ERR_ZS_TOO_MANY_THREADS', TOO_MANY],
  ERR_ACCESS_DENIED: ['ERR_ZS_UNSUPPORTED', 'Give Node --allow-fs-read and --allow-fs-write for it and for /proc/*.'],
};

export function withCodes<T>({ name, directory }: Place, work: () => T): T {
  try {
    return work();
  } catch (cause) {
    const { code: systemCode, message } = cause as NodeJS.ErrnoException;
    if (cause instanceof ZsmallocError || typeof systemCode !== 'string') throw cause;
    const [code, advice] = ADVICE[systemCode] ?? [
      'ERR_ZS_UNSUPPORTED',
      'The directory must be on a tmpfs that this user may write to, and /proc must be mounted.',
    ];
    const what = `Cannot use ${show(name)} in ${show(directory)}: ${printable(message)}.`;
    throw new ZsmallocError(code, `${what} ${advice}`, { cause });
  }
}
