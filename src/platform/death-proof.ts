/**
 * Proves that a thread is dead. It needs no event loop, so a thread that is waiting for a lock can use it.
 *
 * Each thread publishes a liveness id, which names a resource that exists exactly as long as the thread runs, such as
 * its task in `/proc`. The system may reuse the number afterwards. That can only make a dead thread look alive, and a
 * fingerprint of the resource then tells the two apart.
 *
 * A user's tests may mock the calls that this relies on. So before an id is published or a thread is declared dead,
 * the same calls are made in a control case whose answer is known. In any doubt, a thread counts as alive.
 */
import { now } from './clock.js';
import { isFileGone, ownFile } from './descriptor-proof.js';
import { builtin, isNode, randomWord } from './host.js';
import { hasTasks, isTaskGone, ownTask } from './task-proof.js';

/** A liveness id is one word: a kind, and a number. */
export const enum Liveness {
  /** Only `pool.watch` can prove this thread's death. The number is Node's thread id, or else random. */
  None = 0,
  /** Linux: the number is the thread's id in `/proc/self/task`. */
  Task = 0x10000000,
  /** Node elsewhere: the number is a descriptor, which Node closes once the worker has stopped. */
  Descriptor = 0x20000000,
  /** Browsers: the thread holds the Web Lock named after its token. The fingerprint names its set of locks. */
  WebLock = 0x30000000,
  /** Named memory, which has no other kind: the whole id is the byte of the file that the thread has locked. */
  FileLock = 0x40000000,
  KindMask = Task | Descriptor | FileLock,
  NumberMask = 0x0fffffff,
}

export interface Evidence {
  readonly livenessId: number;
  /** Tells the resource from a later one with the same number. It is 0 if the resource has no fingerprint. */
  readonly fingerprint: number;
  /** The start time of the process. The fingerprint is valid only while that is unchanged. */
  readonly epoch: number;
}

export interface Identity extends Evidence {
  /** Node's `threadId`, or -1 in a browser. */
  readonly nodeThreadId: number;
  /** 64 random bits that name this thread in every pool. */
  readonly tokenLow: number;
  readonly tokenHigh: number;
}

/** A proof that takes the place of all those in this folder, which see only this process. */
export interface DeathProof {
  /** What this thread publishes. */
  readonly identity: Identity;
  isProvenDead(evidence: Evidence): boolean;
}

/** A thread with no liveness id tries again after this long, or after this many calls if the clock stands still. */
const RETRY_MS = 20;
const MOST_CALLS_SKIPPED = 4096;

let own: Identity | undefined;
let triedAt = 0;
let calls = 0;

/**
 * This thread's identity. While it has no liveness id, later calls try again, since a mock that was in the way may have
 * been removed.
 */
export function ownIdentity(): Identity {
  if (own !== undefined && !(needsLivenessId() && isRetryDue())) return own;
  triedAt = now();
  const nodeThreadId = builtin('worker_threads')?.threadId ?? -1;
  const known = own ?? {
    livenessId: Liveness.None | ((isNode() ? nodeThreadId : randomWord()) & Liveness.NumberMask),
    fingerprint: 0,
    epoch: 0,
    nodeThreadId,
    tokenLow: randomWord(),
    tokenHigh: randomWord(),
  };
  own = { ...known, ...findEvidence() };
  return own;
}

/** Whether this thread has no liveness id, although it is of a kind that could have one. */
export function needsLivenessId(): boolean {
  const hasNone = own === undefined || (own.livenessId & Liveness.KindMask) === Liveness.None;
  return hasNone && !builtin('worker_threads')?.isMainThread && (isNode() || hasTasks());
}

function isRetryDue(): boolean {
  calls++;
  return (calls & (calls - 1)) === 0 || calls % MOST_CALLS_SKIPPED === 0 || now() - triedAt > RETRY_MS;
}

function findEvidence(): Evidence | undefined {
  const task = ownTask();
  if (task !== undefined) return { livenessId: Liveness.Task | task.id, fingerprint: task.started, epoch: task.epoch };
  const file = ownFile();
  // The main thread needs no liveness id, since it outlives all others. It still opens its file here, while a
  // descriptor is available, because that file is its control case when it checks other threads.
  if (file === undefined || file.descriptor > Liveness.NumberMask || builtin('worker_threads')?.isMainThread)
    return undefined;
  return { livenessId: Liveness.Descriptor | file.descriptor, fingerprint: file.size, epoch: 0 };
}

/** Whether the thread that published this has certainly stopped for good. */
export function isProvenDead({ livenessId, fingerprint, epoch }: Evidence): boolean {
  const kind = livenessId & Liveness.KindMask;
  const number = livenessId & Liveness.NumberMask;
  if (kind === Liveness.Descriptor) return isFileGone({ descriptor: number, size: fingerprint });
  if (kind !== Liveness.Task) return false;
  const hasTask = own !== undefined && (own.livenessId & Liveness.KindMask) === Liveness.Task;
  return isTaskGone(
    { id: number, started: fingerprint, epoch },
    hasTask ? own!.livenessId & Liveness.NumberMask : process.pid,
  );
}
