/** Marks threads as dead on notices that arrive through the event loop: a Web Lock in browsers, and `exit` in Node. */
import { invalidArgument } from '../errors.js';
import { type ThreadSlot, Thread } from '../layout/words.js';
import { ownIdentity, Liveness } from '../platform/death-proof.js';
import { announce, holdLifeLock, onDeath, usesWebLocks } from '../platform/web-locks.js';
import { type Ownership, Phase, type ThreadTable } from './thread-table.js';

/** What `watch` needs of a `Worker` from `node:worker_threads`. */
export interface WatchableWorker {
  readonly threadId: number;
  once(event: 'exit', listener: () => void): unknown;
}

/**
 * For each thread table, the tokens of the threads whose Web Locks this thread has requested. The tables are held
 * weakly, so that this keeps no buffer alive.
 */
const observed = new Map<WeakRef<ThreadTable>, Set<string>>();

/** The id of this thread's set of Web Locks, once it has one. */
let lockSet: number = 0;

export function watchWorker(table: ThreadTable, worker: WatchableWorker): void {
  if (typeof worker?.once !== 'function' || typeof worker.threadId !== 'number') {
    throw invalidArgument('worker', 'a Worker from node:worker_threads', worker);
  }
  // Deno emits `exit` at `terminate()` and lets a busy worker run on, so there it proves nothing.
  if ('Deno' in globalThis) return;
  // A thread of another process may have the same `threadId`, and named memory needs no help anyway.
  if (table.proof !== undefined) return;
  // A worker that has exited has lost its id.
  if (worker.threadId > 0) worker.once('exit', exitListener(new WeakRef(table), worker.threadId));
}

function exitListener(weakTable: WeakRef<ThreadTable>, threadId: number): () => void {
  return (): void => {
    const table = weakTable.deref();
    table?.markDeadWhere(
      (threadSlot: ThreadSlot, ownership: Ownership): boolean => table.nodeThreadId(threadSlot, ownership) === threadId,
    );
  };
}

/** Makes this thread's death visible to the others, and theirs to it. Only browsers have anything to do. */
export function exchangeDeathNotices(table: ThreadTable, id: number): Promise<void> {
  return usesWebLocks() ? exchangeWebLocks(table, id) : Promise.resolve();
}

async function exchangeWebLocks(table: ThreadTable, id: number): Promise<void> {
  const { tokenLow, tokenHigh } = ownIdentity();
  if (![...observed.keys()].some((weak: WeakRef<ThreadTable>): boolean => weak.deref() === table)) {
    observed.set(new WeakRef(table), new Set([`${tokenLow} ${tokenHigh}`]));
  }
  observeAll();
  // A thread that holds its lock already does not wait, since it may not return to its event loop before it is killed.
  lockSet ||= await holdLifeLock(`${tokenLow} ${tokenHigh}`);
  if (lockSet === 0) return;
  // The liveness id is published only now that the lock is held. A thread that requested the lock any earlier would get
  // it at once, and take this thread for dead.
  table.setLivenessId(id, { livenessId: Liveness.WebLock, fingerprint: lockSet, epoch: 0 });
  announce(observeAll);
  observeAll();
}

function observeAll(): void {
  for (const [weakTable, tokens] of observed) {
    const table = weakTable.deref();
    if (table === undefined) observed.delete(weakTable);
    for (let threadSlot = 1; table !== undefined && threadSlot <= table.top; threadSlot++) {
      const token = tokenOf(table, threadSlot, table.ownershipOf(threadSlot));
      if (token === undefined || tokens.has(token)) continue;
      tokens.add(token);
      onDeath(token, lockListener(weakTable, token));
    }
  }
}

function lockListener(weakTable: WeakRef<ThreadTable>, token: string): () => void {
  return (): void => {
    observed.get(weakTable)?.delete(token);
    const table = weakTable.deref();
    table?.markDeadWhere(
      (threadSlot: ThreadSlot, ownership: Ownership): boolean => tokenOf(table, threadSlot, ownership) === token,
    );
  };
}

/** The holder's token, if it holds a Web Lock in the same set as this thread's. */
function tokenOf(table: ThreadTable, threadSlot: ThreadSlot, ownership: Ownership): string | undefined {
  if (ownership.phase !== Phase.Attached || ownership.holder !== Liveness.WebLock) return undefined;
  if (table.detail(threadSlot, ownership, Thread.Fingerprint) !== lockSet) return undefined;
  const token = `${table.detail(threadSlot, ownership, Thread.TokenLow)} ${table.detail(threadSlot, ownership, Thread.TokenHigh)}`;
  // If the generation has changed, the token may be that of the next holder, which may not hold its lock yet.
  return table.ownershipOf(threadSlot).generation === ownership.generation ? token : undefined;
}
