/**
 * A mutex in one word, which names its owner and so can be taken over when the owner dies.
 *
 * The lock order, outermost first:
 *   a cache's stripe → a cache's entry count, or → classes (by rising index) → free pages → free entries
 */
import { show, ZsmallocError } from '../errors.js';
import { Deadline, sleep } from '../platform/clock.js';
import { Phase, threadSlotOf, type ThreadTable } from './thread-table.js';

export const enum Lock {
  Free = 0,
  /** Added to the owner's id: a thread may be asleep on this word. */
  Waiters = 1,
  /** The whole word: no owner, and what the lock guards is half changed. */
  Abandoned = 2,
}

const SPINS = 600;
const LONGEST_WAIT_MS = 8;

/** One thread's means of taking a family of locks. */
export interface Locker {
  /** Holds the lock words. */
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
    // Pairs with the last owner's exchange, below.
    if (Atomics.compareExchange(words, lock, Lock.Free, id) !== Lock.Free && contend(locker, lock)) {
      locker.repair(lock);
    }
    result = body(owner, argument);
    finished = true;
    // A thread that dies before the notify wakes nobody, which is why sleepers only timed wait.
    if (Atomics.exchange(words, lock, Lock.Free) & Lock.Waiters) Atomics.notify(words, lock, 1);
  } catch (error) {
    if ((words[lock] & ~Lock.Waiters) === id) {
      try {
        Atomics.store(words, lock, Lock.Abandoned);
      } catch {
        // The stack has no room for any call.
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

/** For background work that has just woken a waiter, and would otherwise have the lock again before that is up. */
export function yieldToWaiters({ words }: Locker): void {
  sleep(words, 0, words[0], 0.1);
}

/** No lock is taken twice, so this thread's own id was left by a call that the engine cut short. */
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
  return new ZsmallocError(
    'ERR_ZS_LOCK_TIMEOUT',
    `Waited ${locker.lockTimeoutMs} ms for a lock of pool ${show(locker.name)}. Its owner, the thread in slot ${threadSlot}` +
      `${threadId < 0 ? '' : ` (threadId ${threadId})`}, is not known to be dead. ` +
      'Try again later, raise lockTimeoutMs, or pass workers to watch().',
  );
}
