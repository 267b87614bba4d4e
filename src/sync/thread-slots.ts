/** How a thread takes a thread slot in the thread table, and leaves it. */
import { show, ZsmallocError } from '../errors.js';
import { Header, type ThreadSlot, Thread } from '../layout/words.js';
import type { Settings } from '../layout/options.js';
import { Deadline } from '../platform/clock.js';
import { type Identity, needsLivenessId, ownIdentity } from '../platform/death-proof.js';
import { type Ownership, Phase, type ThreadTable } from './thread-table.js';

export interface Registration {
  readonly threadSlot: ThreadSlot;
  readonly generation: number;
  /** Whether entries, pins and locks of an earlier holder may still name the thread slot. */
  readonly inherited: boolean;
}

export function takeThreadSlot(table: ThreadTable, settings: Settings): Registration {
  const identity = ownIdentity();
  const take = (threadSlot: ThreadSlot, ownership: Ownership): Registration | undefined =>
    takeOver(table, threadSlot, ownership, identity);
  // This thread still has a thread slot if its earlier `Pool`s were collected without a `detach`.
  for (let threadSlot = 1; threadSlot <= table.top; threadSlot++) {
    const ownership = table.ownershipOf(threadSlot);
    const registration = isOwn(table, threadSlot, ownership, identity) ? take(threadSlot, ownership) : undefined;
    if (registration) return registration;
  }
  const deadline = new Deadline(settings.lockTimeoutMs);
  for (;;) {
    for (let threadSlot = 1; threadSlot <= settings.maxThreads; threadSlot++) {
      const ownership = table.ownershipOf(threadSlot);
      const registration = ownership.phase === Phase.Vacant ? take(threadSlot, ownership) : undefined;
      if (registration) return registration;
    }
    let inFlux = false;
    for (let threadSlot = 1; threadSlot <= settings.maxThreads; threadSlot++) {
      const ownership = table.probe(threadSlot);
      const registration =
        ownership.phase === Phase.Vacant || ownership.phase === Phase.Dead ? take(threadSlot, ownership) : undefined;
      if (registration) return registration;
      inFlux ||= ownership.phase !== Phase.Attached;
    }
    if (!inFlux || deadline.isPast) throw tooManyThreads(settings);
    pause(table, deadline);
  }
}

/** Lets other threads run for a moment. The magic word never changes, so nothing wakes this early. */
export function pause(table: ThreadTable, deadline: Deadline): void {
  deadline.timedWait(table.words, Header.Magic, table.words[Header.Magic], 1);
}

/** Publishes a liveness id for a thread that took its thread slot with none. Returns false if it still has none. */
export function publishLivenessId(table: ThreadTable, id: number): boolean {
  const identity = ownIdentity();
  if (needsLivenessId()) return false;
  table.setLivenessId(id, identity);
  return true;
}

function isOwn(table: ThreadTable, threadSlot: ThreadSlot, ownership: Ownership, identity: Identity): boolean {
  if (ownership.phase !== Phase.Attached) return false;
  const tokenLow = table.detail(threadSlot, ownership, Thread.TokenLow);
  // With no token yet, it may be a thread slot that this thread was taking when its stack overflowed.
  if (tokenLow === undefined) return ownership.holder === identity.livenessId;
  return tokenLow === identity.tokenLow && table.detail(threadSlot, ownership, Thread.TokenHigh) === identity.tokenHigh;
}

function takeOver(
  table: ThreadTable,
  threadSlot: ThreadSlot,
  ownership: Ownership,
  identity: Identity,
): Registration | undefined {
  // The top rises first, so that no owner word is ever hidden above it.
  for (let top = table.top; top < threadSlot; top = table.top)
    Atomics.compareExchange(table.words, Header.ThreadSlotTop, top, threadSlot);
  const generation = (ownership.generation + 1) & 0xfffff;
  const taken: Ownership = { phase: Phase.Attached, generation, holder: identity.livenessId };
  const registration: Registration = { threadSlot, generation, inherited: ownership.phase !== Phase.Vacant };
  if (!table.replace(threadSlot, ownership, taken)) return undefined;
  table.describe(threadSlot, generation, identity);
  return registration;
}

/** Gives up this thread's thread slot: as `Vacant` if nothing names it any more, or as `Dead` for a recovering thread. */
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
