/** Registers this thread in a pool's thread table, and removes it again. */
import { show, ZsmallocError } from '../errors.js';
import { Header, type ThreadSlot, Thread } from '../layout/words.js';
import type { Settings } from '../layout/options.js';
import { Deadline } from '../platform/clock.js';
import { type Identity, needsLivenessId, ownIdentity } from '../platform/death-proof.js';
import { type Ownership, Phase, type ThreadTable } from './thread-table.js';

export interface Registration {
  readonly threadSlot: ThreadSlot;
  readonly generation: number;
  /** Whether entries, pins and locks of an earlier holder may still name this thread slot, and so need recovery. */
  readonly inherited: boolean;
}

export function takeThreadSlot(table: ThreadTable, settings: Settings): Registration {
  const identity = table.proof?.identity ?? ownIdentity();
  const take = (threadSlot: ThreadSlot, ownership: Ownership): Registration | undefined =>
    takeOver(table, threadSlot, ownership, identity);
  // This thread is still registered if its earlier `Pool`s were garbage-collected without a `detach`.
  for (let threadSlot = 1; threadSlot <= table.top; threadSlot++) {
    const ownership = table.ownershipOf(threadSlot);
    const registration = isOwn(table, threadSlot, ownership, identity) ? take(threadSlot, ownership) : undefined;
    if (registration) return registration;
  }
  const deadline = new Deadline(settings.lockTimeoutMs);
  for (;;) {
    for (let threadSlot = 1; threadSlot <= settings.maxThreads; threadSlot++) {
      // Processes often end with no `detach`. Their proof is cheap, so each new one cleans up after one that is gone.
      const ownership = table.proof === undefined ? table.ownershipOf(threadSlot) : table.probe(threadSlot);
      const isFree = ownership.phase === Phase.Vacant || (ownership.phase === Phase.Dead && table.proof !== undefined);
      const registration = isFree ? take(threadSlot, ownership) : undefined;
      if (registration) return registration;
    }
    let mayBecomeVacant = false;
    for (let threadSlot = 1; threadSlot <= settings.maxThreads; threadSlot++) {
      const ownership = table.probe(threadSlot);
      const registration =
        ownership.phase === Phase.Vacant || ownership.phase === Phase.Dead ? take(threadSlot, ownership) : undefined;
      if (registration) return registration;
      mayBecomeVacant ||= ownership.phase !== Phase.Attached;
    }
    if (!mayBecomeVacant || deadline.isPast) throw tooManyThreads(settings);
    pause(table, deadline);
  }
}

/** Lets other threads run for a moment. The magic word never changes, so nothing wakes this early. */
export function pause(table: ThreadTable, deadline: Deadline): void {
  deadline.timedWait(table.words, Header.Magic, table.words[Header.Magic], 1);
}

/** Publishes a liveness id for a thread that registered without one. Returns false if it still has none. */
export function publishLivenessId(table: ThreadTable, id: number): boolean {
  const identity = ownIdentity();
  if (needsLivenessId()) return false;
  table.setLivenessId(id, identity);
  return true;
}

function isOwn(table: ThreadTable, threadSlot: ThreadSlot, ownership: Ownership, identity: Identity): boolean {
  if (ownership.phase !== Phase.Attached) return false;
  const tokenLow = table.detail(threadSlot, ownership, Thread.TokenLow);
  // A row with no token yet may be one that this thread was taking when its stack overflowed.
  if (tokenLow === undefined) return ownership.holder === identity.livenessId;
  return tokenLow === identity.tokenLow && table.detail(threadSlot, ownership, Thread.TokenHigh) === identity.tokenHigh;
}

function takeOver(
  table: ThreadTable,
  threadSlot: ThreadSlot,
  ownership: Ownership,
  identity: Identity,
): Registration | undefined {
  // The top is raised first, so that a scan up to the top never misses a row that is taken.
  for (let top = table.top; top < threadSlot; top = table.top)
    Atomics.compareExchange(table.words, Header.ThreadSlotTop, top, threadSlot);
  const generation = (ownership.generation + 1) & 0xfffff;
  const taken: Ownership = { phase: Phase.Attached, generation, holder: identity.livenessId };
  const registration: Registration = { threadSlot, generation, inherited: ownership.phase !== Phase.Vacant };
  if (!table.replace(threadSlot, ownership, taken)) return undefined;
  table.describe(threadSlot, generation, identity);
  return registration;
}

/**
 * Gives up a thread slot: as `Vacant` if no entry, pin or lock names it any more, or else as `Dead`, so that another
 * thread cleans up.
 */
export function leaveThreadSlot(table: ThreadTable, threadSlot: ThreadSlot, phase: Phase.Vacant | Phase.Dead): void {
  const ownership = table.ownershipOf(threadSlot);
  table.replace(threadSlot, ownership, { phase, generation: ownership.generation, holder: 0 });
}

function tooManyThreads(settings: Settings): ZsmallocError {
  return new ZsmallocError(
    'ERR_ZS_TOO_MANY_THREADS',
    `Pool ${show(settings.name)} has all of its ${settings.maxThreads} threads attached, and none is known to be dead. ` +
      'Call detach() in a thread that is done with it, or raise maxThreads.',
  );
}
