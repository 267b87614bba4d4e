/**
 * Proof that a thread is dead, which a blocked thread can get with no event loop.
 *
 * A thread publishes a witness: something of the process that lasts exactly as long as it runs.
 * The witness's number may be reused afterwards. That can only make a dead thread look alive, and
 * the fingerprint then tells the two apart. Any doubt counts as alive.
 */
import { builtin, randomWord } from './host.js';

type Fs = typeof import('node:fs');

/** A witness is one word: a kind, and a number. */
export const enum Witness {
  /** No proof but `watch`. The number is Node's thread id, or else random. */
  None = 0,
  /** Linux: the number is the thread's id in `/proc/self/task`. */
  Task = 0x10000000,
  /** Node elsewhere: the number is a descriptor, which Node closes once the worker has stopped. */
  Descriptor = 0x20000000,
  /** Browsers: the thread holds the Web Lock named after its token. */
  WebLock = 0x30000000,
  KindMask = Task | Descriptor,
  NumberMask = 0x0fffffff,
}

export interface Identity {
  readonly witness: number;
  /** 0 if there is none. */
  readonly fingerprint: number;
  /** -1 in a browser. */
  readonly nodeThreadId: number;
  /** 64 random bits that name this thread in every pool. */
  readonly tokenLow: number;
  readonly tokenHigh: number;
}

type Evidence = Pick<Identity, 'witness' | 'fingerprint'>;

let own: Identity | undefined;

export function ownIdentity(): Identity {
  if (own !== undefined) return own;
  const fs = builtin('fs');
  const nodeThreadId = builtin('worker_threads')?.threadId ?? -1;
  const evidence = (fs && (attempt(taskEvidence, fs) ?? attempt(descriptorEvidence, fs))) ?? {
    witness: Witness.None | ((isNode() ? nodeThreadId : randomWord()) & Witness.NumberMask),
    fingerprint: 0,
  };
  own = { ...evidence, nodeThreadId, tokenLow: randomWord(), tokenHigh: randomWord() };
  return own;
}

function isNode(): boolean {
  return builtin('fs') !== undefined && !process.versions.bun && !process.versions.deno;
}

/** The system's refusal means that this kind of witness is not to be had. A stack overflow does not. */
function attempt<T>(find: (fs: Fs) => T | undefined, fs: Fs): T | undefined {
  try {
    return find(fs);
  } catch (error) {
    if (error instanceof RangeError) throw error;
    return undefined;
  }
}

function taskEvidence(fs: Fs): Evidence | undefined {
  if (process.platform !== 'linux' || wouldPrompt()) return undefined;
  const task = Number(/\/task\/(\d+)$/.exec(fs.readlinkSync('/proc/thread-self'))?.[1]);
  if (!(task > 0)) return undefined;
  // With no descriptor left to read it by, the id alone still proves a death.
  return { witness: Witness.Task | task, fingerprint: attempt(() => startTime(fs, task), fs) ?? 0 };
}

/** Deno asks its user before a read that was not allowed up front. */
function wouldPrompt(): boolean {
  const { Deno } = globalThis as { Deno?: { permissions: { querySync(query: object): { state: string } } } };
  return Deno !== undefined && Deno.permissions.querySync({ name: 'read' }).state !== 'granted';
}

/** Field 22 of the task's `stat`, made non-zero; 0 if it cannot be parsed. The name before it may hold spaces. */
function startTime(fs: Fs, task: number): number {
  const stat = fs.readFileSync(`/proc/self/task/${task}/stat`, 'latin1');
  const ticks = Number(stat.slice(stat.lastIndexOf(')') + 2).split(' ')[19]);
  return Number.isInteger(ticks) ? (ticks % 2 ** 30) + 1 : 0;
}

/**
 * An empty, unlinked file whose modification time is random. An inode number would not do as the
 * fingerprint: file systems reuse it as promptly as the kernel reuses the descriptor.
 */
function descriptorEvidence(fs: Fs): Evidence | undefined {
  // Bun and Deno do not tie descriptors to workers, and the main thread outlives all who could ask.
  if (!isNode() || builtin('worker_threads')?.isMainThread) return undefined;
  const path = `${builtin('os')?.tmpdir()}/zsmalloc-${process.pid}-${randomWord() >>> 0}`;
  const descriptor = fs.openSync(path, 'wx', 0o600);
  fs.unlinkSync(path);
  // Even seconds between 1987 and 2004 suit every file system.
  const seconds = 2 ** 29 + (randomWord() >>> 4) * 2;
  fs.futimesSync(descriptor, seconds, seconds);
  const fingerprint = modificationTime(fs, descriptor) === seconds ? seconds : 0;
  return { witness: Witness.Descriptor | descriptor, fingerprint };
}

function modificationTime(fs: Fs, descriptor: number): number {
  return Math.round(fs.fstatSync(descriptor).mtimeMs / 1000);
}

/** Whether the thread that published this witness has certainly stopped for good. */
export function isProvenDead(witness: number, fingerprint: number): boolean {
  const kind = witness & Witness.KindMask;
  const number = witness & Witness.NumberMask;
  const fs = builtin('fs');
  if (fs === undefined || (kind !== Witness.Task && kind !== Witness.Descriptor)) return false;
  try {
    if (kind === Witness.Descriptor) return modificationTime(fs, number) !== fingerprint && fingerprint !== 0;
    const started = wouldPrompt() ? 0 : startTime(fs, number);
    return started !== fingerprint && started !== 0 && fingerprint !== 0;
  } catch (error) {
    if (error instanceof RangeError) throw error;
    const { code } = error as { code?: unknown };
    if (kind === Witness.Descriptor) return code === 'EBADF';
    // With /proc out of sight, every thread would be missing from it.
    return code === 'ENOENT' && fs.existsSync('/proc/thread-self/stat');
  }
}
