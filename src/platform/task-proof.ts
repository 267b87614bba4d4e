/**
 * Proves a thread's death on Linux, by its task id. There are two checks, `/proc` and signal 0, and a user's test may
 * mock either. So each is also tried on a case whose answer is known, and a thread counts as gone only if both say so.
 */
import { attempt, builtin, failureOf } from './host.js';

export interface Task {
  readonly id: number;
  /** When it started, which tells it from a later thread with its id. 0 if that is not known. */
  readonly started: number;
  /** When the process started. A checkpoint and restore changes this and `started` alike. */
  readonly epoch: number;
}

/** Linux gives out no id as high as this. */
const NO_SUCH_TASK = 2 ** 22 + 1;

export function hasTasks(): boolean {
  return builtin('fs') !== undefined && process.platform === 'linux' && !wouldPrompt();
}

/** Deno asks its user before anything that was not allowed up front. */
function wouldPrompt(): boolean {
  const { Deno } = globalThis as { Deno?: { permissions: { querySync(query: object): { state: string } } } };
  return Deno !== undefined && ['read', 'run'].some((name) => Deno.permissions.querySync({ name }).state !== 'granted');
}

/**
 * This thread's task, or `undefined` unless both checks give the right answers for it and for an id that cannot exist.
 */
export function ownTask(): Task | undefined {
  if (!hasTasks()) return undefined;
  const link = attempt(() => /^(\d+)\/task\/(\d+)$/.exec(builtin('fs')?.readlinkSync('/proc/thread-self') ?? ''));
  const id = Number(link?.[2]);
  const isMain = builtin('worker_threads')?.isMainThread;
  if (Number(link?.[1]) !== process.pid || (id === process.pid && !isMain)) return undefined;
  if (isListed(id) !== true || isListed(NO_SUCH_TASK) !== false) return undefined;
  if (isUnused(id) || !isUnused(NO_SUCH_TASK)) return undefined;
  // The epoch is read first. If the process is restored from a checkpoint between the two reads, the epoch is then
  // stale, and the pair is ignored.
  const epoch = startOf(process.pid, 'self');
  // If no descriptor is free to read the start times with, they are 0, and the id alone can still prove a death.
  return { id, epoch, started: epoch && startOf(id, 'self') };
}

/** `control` is the id of a thread that is alive: the caller's own, or the process's. */
export function isTaskGone({ id, started, epoch }: Task, control: number): boolean {
  if (!hasTasks()) return false;
  if (isUnused(id)) return isListed(id) === false && isListed(control) === true && !isUnused(control);
  if (started === 0) return false;
  // Another thread may have the id by now, in this process or in another.
  const found = startOf(id, 'self') || startOf(id, id);
  return found !== 0 && found !== started && startOf(process.pid, 'self') === epoch;
}

/** Whether no task has this id. Like `isListed`, it works when the process has no free descriptor. */
function isUnused(id: number): boolean {
  return failureOf(() => process.kill(id, 0)) === 'ESRCH';
}

function isListed(id: number): boolean | undefined {
  return attempt(() => builtin('fs')?.existsSync(`/proc/self/task/${id}`));
}

/**
 * A task's start time, which is field 22 of its `stat`, made non-zero. It is 0 if that file cannot be read or parsed.
 */
function startOf(id: number, owner: number | 'self'): number {
  const stat = attempt(() => builtin('fs')?.readFileSync(`/proc/${owner}/task/${id}/stat`, 'latin1'));
  // The task's name, in brackets, may contain any character.
  const fields =
    typeof stat === 'string' ? /^(\d+) \(.*\) [A-Za-z](?: -?\d+){18} (\d+)(?: -?\d+)+\s*$/s.exec(stat) : null;
  return Number(fields?.[1]) === id ? (Number(fields?.[2]) % 2 ** 30) + 1 : 0;
}
