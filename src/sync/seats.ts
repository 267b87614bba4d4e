/** How a thread takes a seat in the thread table, and leaves it. */
import { show, ZsmallocError } from '../errors.js';
import { Header, type Seat, Thread } from '../layout/words.js';
import type { Settings } from '../layout/options.js';
import { Deadline } from '../platform/clock.js';
import { type Identity, lacksWitness, ownIdentity } from '../platform/death-proof.js';
import { type Claim, Phase, type ThreadTable } from './claims.js';

export interface Seating {
  readonly seat: Seat;
  readonly generation: number;
  /** Whether entries, pins and locks of an earlier holder may still name the seat. */
  readonly inherited: boolean;
}

export function takeSeat(table: ThreadTable, settings: Settings): Seating {
  const identity = ownIdentity();
  const take = (seat: Seat, claim: Claim): Seating | undefined => takeOver(table, seat, claim, identity);
  // This thread still has a seat if its earlier `Pool`s were collected without a `detach`.
  for (let seat = 1; seat <= table.top; seat++) {
    const claim = table.claim(seat);
    const seating = isOwn(table, seat, claim, identity) ? take(seat, claim) : undefined;
    if (seating) return seating;
  }
  const deadline = new Deadline(settings.lockTimeoutMs);
  for (;;) {
    for (let seat = 1; seat <= settings.maxThreads; seat++) {
      const claim = table.claim(seat);
      const seating = claim.phase === Phase.Vacant ? take(seat, claim) : undefined;
      if (seating) return seating;
    }
    let inFlux = false;
    for (let seat = 1; seat <= settings.maxThreads; seat++) {
      const claim = table.probe(seat);
      const seating = claim.phase === Phase.Vacant || claim.phase === Phase.Dead ? take(seat, claim) : undefined;
      if (seating) return seating;
      inFlux ||= claim.phase !== Phase.Attached;
    }
    if (!inFlux || deadline.isPast) throw tooManyThreads(settings);
    pause(table, deadline);
  }
}

/** Lets other threads run for a moment. The magic word never changes, so nothing wakes this early. */
export function pause(table: ThreadTable, deadline: Deadline): void {
  deadline.nap(table.words, Header.Magic, table.words[Header.Magic], 1);
}

/** Publishes a witness for a thread that took its seat with none. Returns false if it still has none. */
export function publishWitness(table: ThreadTable, id: number): boolean {
  const identity = ownIdentity();
  if (lacksWitness()) return false;
  table.attest(id, identity);
  return true;
}

function isOwn(table: ThreadTable, seat: Seat, claim: Claim, identity: Identity): boolean {
  if (claim.phase !== Phase.Attached) return false;
  const tokenLow = table.detail(seat, claim, Thread.TokenLow);
  // With no token yet, it may be a seat that this thread was taking when its stack overflowed.
  if (tokenLow === undefined) return claim.holder === identity.witness;
  return tokenLow === identity.tokenLow && table.detail(seat, claim, Thread.TokenHigh) === identity.tokenHigh;
}

function takeOver(table: ThreadTable, seat: Seat, claim: Claim, identity: Identity): Seating | undefined {
  // The top rises first, so that no claim is ever hidden above it.
  for (let top = table.top; top < seat; top = table.top)
    Atomics.compareExchange(table.words, Header.SeatTop, top, seat);
  const generation = (claim.generation + 1) & 0xfffff;
  const taken: Claim = { phase: Phase.Attached, generation, holder: identity.witness };
  const seating: Seating = { seat, generation, inherited: claim.phase !== Phase.Vacant };
  if (!table.replace(seat, claim, taken)) return undefined;
  table.describe(seat, generation, identity);
  return seating;
}

/** Gives up this thread's seat: as `Vacant` if nothing names it any more, or as `Dead` for a rescuer. */
export function leaveSeat(table: ThreadTable, seat: Seat, phase: Phase.Vacant | Phase.Dead): void {
  const claim = table.claim(seat);
  table.replace(seat, claim, { phase, generation: claim.generation, holder: 0 });
}

function tooManyThreads(settings: Settings): ZsmallocError {
  return new ZsmallocError(
    'ERR_ZS_TOO_MANY_THREADS',
    `Pool ${show(settings.name)} has all of its ${settings.maxThreads} threads attached, and none is known to be dead. ` +
      'Call detach() in a thread that is done with it, or raise maxThreads.',
  );
}
