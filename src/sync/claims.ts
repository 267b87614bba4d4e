/**
 * The thread table: who holds each seat, and who is known to be dead.
 *
 * A seat's claim is one 64-bit word, so the step that takes a seat also publishes the means to
 * prove its holder dead, and a verdict on one holder can never land on the next.
 */
import { Header, type Seat, Thread } from '../layout/words.js';
import { type Evidence, type Identity, isProvenDead, Witness } from '../platform/death-proof.js';

export const enum Phase {
  Vacant,
  /** `holder` is the thread's witness. */
  Attached,
  /** Proven dead, and not yet cleaned up after. */
  Dead,
  /** `holder` is the id of the thread that is cleaning up. */
  Rescuing,
}

export interface Claim {
  readonly phase: Phase;
  /** Counts the seat's holders, in 20 bits. */
  readonly generation: number;
  readonly holder: number;
}

/** A thread's id is its seat and that seat's generation. The two low bits are left to locks. */
const enum Id {
  SeatShift = 2,
  SeatMask = 0x3ff,
  GenerationShift = 12,
}

export function idOf(seat: Seat, generation: number): number {
  return (generation << Id.GenerationShift) | (seat << Id.SeatShift);
}

export function seatOf(id: number): Seat {
  return (id >> Id.SeatShift) & Id.SeatMask;
}

function encode({ phase, generation, holder }: Claim): bigint {
  return (BigInt(generation * 4 + phase) << 32n) | BigInt(holder >>> 0);
}

export class ThreadTable {
  readonly words: Int32Array;
  readonly #claims: BigInt64Array;
  readonly #start: number;

  constructor(words: Int32Array, start: number, seats: number) {
    this.words = words;
    this.#start = start;
    this.#claims = new BigInt64Array(words.buffer, start * 4, ((seats + 1) * Thread.Words) / 2);
  }

  /** No seat above this was ever taken. */
  get top(): Seat {
    return Atomics.load(this.words, Header.SeatTop);
  }

  record(seat: Seat): number {
    return this.#start + seat * Thread.Words;
  }

  claim(seat: Seat): Claim {
    const bits = Atomics.load(this.#claims, (seat * Thread.Words) / 2);
    const high = Number(bits >> 32n);
    return { phase: high & 3, generation: high >> 2, holder: Number(BigInt.asIntN(32, bits)) };
  }

  /** Changes a claim unless another thread has changed it since it was read. */
  replace(seat: Seat, from: Claim, to: Claim): boolean {
    const expected = encode(from);
    return Atomics.compareExchange(this.#claims, (seat * Thread.Words) / 2, expected, encode(to)) === expected;
  }

  /** A word that describes the holder of `claim`, or `undefined` if it has not written them yet. */
  detail(seat: Seat, claim: Claim, word: Thread): number | undefined {
    const record = this.record(seat);
    // If a later holder overwrites the word meanwhile, `replace` refuses whatever is concluded from it.
    if (Atomics.load(this.words, record + Thread.Described) !== claim.generation + 1) return undefined;
    return Atomics.load(this.words, record + word);
  }

  describe(seat: Seat, generation: number, identity: Identity): void {
    const record = this.record(seat);
    Atomics.store(this.words, record + Thread.Fingerprint, identity.fingerprint);
    Atomics.store(this.words, record + Thread.Epoch, identity.epoch);
    Atomics.store(this.words, record + Thread.NodeThreadId, identity.nodeThreadId);
    Atomics.store(this.words, record + Thread.TokenLow, identity.tokenLow);
    Atomics.store(this.words, record + Thread.TokenHigh, identity.tokenHigh);
    // A thread that dies before this store is judged by its witness alone.
    Atomics.store(this.words, record + Thread.Described, generation + 1);
  }

  /** Gives a witness to the thread with this id, which took its seat with none. Only that thread calls this. */
  attest(id: number, { witness, fingerprint, epoch }: Evidence): void {
    const seat = seatOf(id);
    const claim = this.claim(seat);
    if (claim.phase !== Phase.Attached || idOf(seat, claim.generation) !== id) return;
    // Nobody reads these two while the claim has no witness, so a death between the stores does no harm.
    Atomics.store(this.words, this.record(seat) + Thread.Fingerprint, fingerprint);
    Atomics.store(this.words, this.record(seat) + Thread.Epoch, epoch);
    this.replace(seat, claim, { ...claim, holder: witness });
  }

  /** Node's id for the holder of an `Attached` claim. */
  nodeThreadId(seat: Seat, claim: Claim): number | undefined {
    const inClaim = (claim.holder & Witness.KindMask) === Witness.None ? claim.holder : undefined;
    return this.detail(seat, claim, Thread.NodeThreadId) ?? inClaim;
  }

  /** Looks for proof that the seat's holder, or its rescuer, is dead, records it, and returns the claim. */
  probe(seat: Seat): Claim {
    for (;;) {
      const claim = this.claim(seat);
      if (!this.#isForsaken(seat, claim)) return claim;
      this.markDead(seat, claim);
    }
  }

  #isForsaken(seat: Seat, claim: Claim): boolean {
    if (claim.phase === Phase.Rescuing) return this.isGone(claim.holder);
    if (claim.phase !== Phase.Attached) return false;
    const fingerprint = this.detail(seat, claim, Thread.Fingerprint) ?? 0;
    return isProvenDead({ witness: claim.holder, fingerprint, epoch: this.detail(seat, claim, Thread.Epoch) ?? 0 });
  }

  markDead(seat: Seat, claim: Claim): void {
    this.replace(seat, claim, { phase: Phase.Dead, generation: claim.generation, holder: 0 });
  }

  /** Marks as dead every attached thread that `died` picks, on a proof that came from outside. */
  markDeadWhere(died: (seat: Seat, claim: Claim) => boolean): void {
    for (let seat = 1; seat <= this.top; seat++) {
      const claim = this.claim(seat);
      if (claim.phase === Phase.Attached && died(seat, claim)) this.markDead(seat, claim);
    }
  }

  /** Whether the thread with this id will never touch the pool under that id again. */
  isGone(id: number): boolean {
    const seat = seatOf(id);
    const isCurrent = (claim: Claim): boolean => claim.phase === Phase.Attached && idOf(seat, claim.generation) === id;
    return seat === 0 || seat > this.top || !isCurrent(this.claim(seat)) || !isCurrent(this.probe(seat));
  }
}
