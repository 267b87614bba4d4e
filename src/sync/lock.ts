/**
 * A mutex in one word, which names its owner and so can be taken over when the owner dies.
 *
 * The lock order, outermost first:
 *   a cache's stripe → the cache's entry count → its shards (by rising index)
 *   a cache's stripe → classes (by rising index) → free pages → free entries
 *   a channel's send lock → its receive lock → classes
 */
import { show, ZsmallocError } from '../errors.js';
import { Thread } from '../layout/words.js';
import { Deadline, sleep, wake } from '../platform/clock.js';
import { Phase, threadSlotOf, type ThreadTable } from './thread-table.js';

export const enum Lock {
  Free = 0,
  /** This bit is set beside the owner's id when a thread may be asleep on the word. */
  Waiters = 1,
  /** The lock has no owner, and what it guards may be half changed. The next thread to take it repairs that. */
  Abandoned = 2,
}

const SPINS = 600;
const LONGEST_WAIT_MS = 8;

/** What one thread needs to take any lock of a family, such as a pool's or a cache's. */
export interface Locker {
  /** The array that contains the lock words. A lock is named by its index here. */
  readonly words: Int32Array;
  readonly threads: ThreadTable;
  readonly id: number;
  readonly name: string;
  readonly lockTimeoutMs: number;
  /** Rebuilds what the lock guards. Called with the lock held, after its last owner stopped midway. */
  readonly repair: (lock: number) => void;
}

/** Runs `body(locker, argument)` with the lock held. It takes an argument so that callers need no closure. */
export function locked<L extends Locker, A, R>(
  locker: L,
  lock: number,
  body: (locker: L, argument: A) => R,
  argument: A,
): R {
  return lockedFor(locker, lock, body, locker, argument);
}

/** As `locked`, for a `body` that works on something other than the locker. */
export function lockedFor<O, A, R>(
  locker: Locker,
  lock: number,
  body: (owner: O, argument: A) => R,
  owner: O,
  argument: A,
): R {
  const { words, id } = locker;
  let result: R;
  let finished = false;
  try {
    // This pairs with the exchange below, by which the last owner released the lock.
    if (Atomics.compareExchange(words, lock, Lock.Free, id) !== Lock.Free && contend(locker, lock)) {
      locker.repair(lock);
    }
    result = body(owner, argument);
    finished = true;
    // A thread that dies between the exchange and the notify wakes nobody, which is why every wait has a timeout.
    if (Atomics.exchange(words, lock, Lock.Free) & Lock.Waiters) wake(words, lock, 1);
  } catch (error) {
    if ((words[lock] & ~Lock.Waiters) === id) {
      try {
        Atomics.store(words, lock, Lock.Abandoned);
      } catch {
        // The stack has overflowed so far that even `Atomics.store` cannot be called.
        words[lock] = Lock.Abandoned;
      }
    }
    if (!finished) throw error;
  }
  return result!;
}

/** Waits for the lock and takes it. Returns whether what it guards needs repair. */
function contend(locker: Locker, lock: number): boolean {
  const { words, id } = locker;
  for (let spin = 0; spin < SPINS; spin++) {
    if (Atomics.load(words, lock) === Lock.Free && Atomics.compareExchange(words, lock, Lock.Free, id) === Lock.Free) {
      return false;
    }
  }
  const deadline = new Deadline(locker.lockTimeoutMs);
  let waitMs = 1;
  let overdue = false;
  for (;;) {
    const word = Atomics.load(words, lock);
    const late = deadline.isPast;
    if (word === Lock.Free || word === Lock.Abandoned || ((overdue || late) && isAbandoned(locker, word))) {
      // Others may still be asleep, so the bit stays set.
      if (Atomics.compareExchange(words, lock, word, id | Lock.Waiters) === word) return word !== Lock.Free;
    } else if (late) {
      throw timedOut(locker, word);
    } else if (word & Lock.Waiters || Atomics.compareExchange(words, lock, word, word | Lock.Waiters) === word) {
      overdue = deadline.timedWait(words, lock, word | Lock.Waiters, waitMs);
      if (overdue) waitMs = Math.min(waitMs * 2, LONGEST_WAIT_MS);
    }
  }
}

/**
 * Sleeps for a moment. Background work calls this after it releases a lock, because it would otherwise take the lock
 * again before the waiter that it woke is running.
 */
export function yieldToWaiters({ words }: Locker): void {
  sleep(words, 0, words[0], 0.1);
}

/**
 * Whether the lock's owner will never release it. Locks are not re-entrant, so this thread's own id in the word was
 * left by an earlier call that the engine cut short.
 */
function isAbandoned(locker: Locker, word: number): boolean {
  const owner = word & ~Lock.Waiters;
  return owner === locker.id || locker.threads.isGone(owner);
}

/** Repairs and frees the lock if its last owner will never do so. The caller holds no lock of this family. */
export function repairIfAbandoned(locker: Locker, lock: number): void {
  const word = Atomics.load(locker.words, lock);
  if (word === Lock.Free || (word !== Lock.Abandoned && !isAbandoned(locker, word))) return;
  Atomics.compareExchange(locker.words, lock, word, Lock.Abandoned);
  locked(locker, lock, (): void => {}, undefined);
}

function timedOut(locker: Locker, word: number): ZsmallocError {
  const threadSlot = threadSlotOf(word);
  const ownership = locker.threads.ownershipOf(threadSlot);
  const threadId = ownership.phase === Phase.Attached ? (locker.threads.nodeThreadId(threadSlot, ownership) ?? -1) : -1;
  const pid = locker.threads.proof && locker.threads.detail(threadSlot, ownership, Thread.Fingerprint);
  const wayOut = pid
    ? 'Its process may be stopped. Continue or kill it, and try again.'
    : 'Try again later, raise lockTimeoutMs, or pass workers to watch().';
  return new ZsmallocError(
    'ERR_ZS_LOCK_TIMEOUT',
    `Waited ${locker.lockTimeoutMs} ms for a lock of pool ${show(locker.name)}. Its owner, the thread in slot ${threadSlot}` +
      `${threadId < 0 ? '' : ` (threadId ${threadId})`}${pid ? ` of process ${pid}` : ''}, is not known to be dead. ${wayOut}`,
  );
}
