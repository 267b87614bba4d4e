/**
 * The thread table: who holds each thread slot, and who is known to be dead.
 *
 * Each row has a 64-bit owner word, with a phase, a generation and the holder's liveness id. So the one step that takes
 * a row also publishes how to prove its holder dead, and a proof about one holder can never be applied to the next.
 */
import { Header, type ThreadSlot, Thread } from '../layout/words.js';
import { type DeathProof, type Evidence, type Identity, isProvenDead, Liveness } from '../platform/death-proof.js';

export const enum Phase {
  Vacant,
  /** `holder` is the thread's liveness id. */
  Attached,
  /** The holder is proven dead, and no thread has cleaned up after it yet. */
  Dead,
  /** `holder` is the id of the thread that is cleaning up. */
  Recovering,
}

export interface Ownership {
  readonly phase: Phase;
  /** Counts the threads that have held the row, in 20 bits. */
  readonly generation: number;
  readonly holder: number;
}

/**
 * A thread's id combines its thread slot and the generation in which it took it. The two low bits are left to locks.
 */
const enum Id {
  ThreadSlotShift = 2,
  ThreadSlotMask = 0x3ff,
  GenerationShift = 12,
}

export function idOf(threadSlot: ThreadSlot, generation: number): number {
  return (generation << Id.GenerationShift) | (threadSlot << Id.ThreadSlotShift);
}

export function threadSlotOf(id: number): ThreadSlot {
  return (id >> Id.ThreadSlotShift) & Id.ThreadSlotMask;
}

function encode({ phase, generation, holder }: Ownership): bigint {
  return (BigInt(generation * 4 + phase) << 32n) | BigInt(holder >>> 0);
}

export class ThreadTable {
  readonly words: Int32Array;
  /** Only memory that processes share has this. No other proof of death counts there. */
  readonly proof: DeathProof | undefined;
  readonly #ownerWords: BigInt64Array;
  readonly #start: number;

  constructor(words: Int32Array, start: number, threadSlots: number, proof?: DeathProof) {
    this.words = words;
    this.proof = proof;
    this.#start = start;
    this.#ownerWords = new BigInt64Array(words.buffer, start * 4, ((threadSlots + 1) * Thread.Words) / 2);
  }

  /** No thread slot above this was ever taken. */
  get top(): ThreadSlot {
    return Atomics.load(this.words, Header.ThreadSlotTop);
  }

  record(threadSlot: ThreadSlot): number {
    return this.#start + threadSlot * Thread.Words;
  }

  ownershipOf(threadSlot: ThreadSlot): Ownership {
    const bits = Atomics.load(this.#ownerWords, (threadSlot * Thread.Words) / 2);
    const high = Number(bits >> 32n);
    return { phase: high & 3, generation: high >> 2, holder: Number(BigInt.asIntN(32, bits)) };
  }

  /** Changes an owner word unless another thread has changed it since it was read. */
  replace(threadSlot: ThreadSlot, from: Ownership, to: Ownership): boolean {
    const expected = encode(from);
    return (
      Atomics.compareExchange(this.#ownerWords, (threadSlot * Thread.Words) / 2, expected, encode(to)) === expected
    );
  }

  /**
   * Reads one of the words that describe the holder of `ownership`. It is `undefined` until the holder has written
   * them.
   */
  detail(threadSlot: ThreadSlot, ownership: Ownership, word: Thread): number | undefined {
    const record = this.record(threadSlot);
    // If a later holder overwrites the word meanwhile, `replace` refuses whatever is concluded from it.
    if (Atomics.load(this.words, record + Thread.Described) !== ownership.generation + 1) return undefined;
    return Atomics.load(this.words, record + word);
  }

  describe(threadSlot: ThreadSlot, generation: number, identity: Identity): void {
    const record = this.record(threadSlot);
    Atomics.store(this.words, record + Thread.Fingerprint, identity.fingerprint);
    Atomics.store(this.words, record + Thread.Epoch, identity.epoch);
    Atomics.store(this.words, record + Thread.NodeThreadId, identity.nodeThreadId);
    Atomics.store(this.words, record + Thread.TokenLow, identity.tokenLow);
    Atomics.store(this.words, record + Thread.TokenHigh, identity.tokenHigh);
    // A thread that dies before this store is judged by its liveness id alone.
    Atomics.store(this.words, record + Thread.Described, generation + 1);
  }

  /** Gives a liveness id to the thread with this id, which registered without one. Only that thread calls this. */
  setLivenessId(id: number, { livenessId, fingerprint, epoch }: Evidence): void {
    const threadSlot = threadSlotOf(id);
    const ownership = this.ownershipOf(threadSlot);
    if (ownership.phase !== Phase.Attached || idOf(threadSlot, ownership.generation) !== id) return;
    // Nobody reads these two while the owner word has no liveness id, so a death between the stores does no harm.
    Atomics.store(this.words, this.record(threadSlot) + Thread.Fingerprint, fingerprint);
    Atomics.store(this.words, this.record(threadSlot) + Thread.Epoch, epoch);
    this.replace(threadSlot, ownership, { ...ownership, holder: livenessId });
  }

  /** Node's id for the holder of an `Attached` owner word. */
  nodeThreadId(threadSlot: ThreadSlot, ownership: Ownership): number | undefined {
    const inOwnerWord = (ownership.holder & Liveness.KindMask) === Liveness.None ? ownership.holder : undefined;
    return this.detail(threadSlot, ownership, Thread.NodeThreadId) ?? inOwnerWord;
  }

  /**
   * Returns a row's owner word, after marking it `Dead` if its holder, or the thread that is recovering it, is proven
   * dead.
   */
  probe(threadSlot: ThreadSlot): Ownership {
    for (;;) {
      const ownership = this.ownershipOf(threadSlot);
      if (!this.#isOwnerDead(threadSlot, ownership)) return ownership;
      this.markDead(threadSlot, ownership);
    }
  }

  #isOwnerDead(threadSlot: ThreadSlot, ownership: Ownership): boolean {
    if (ownership.phase === Phase.Recovering) return this.isGone(ownership.holder);
    if (ownership.phase !== Phase.Attached) return false;
    const fingerprint = this.detail(threadSlot, ownership, Thread.Fingerprint) ?? 0;
    const evidence: Evidence = {
      livenessId: ownership.holder,
      fingerprint,
      epoch: this.detail(threadSlot, ownership, Thread.Epoch) ?? 0,
    };
    return this.proof === undefined ? isProvenDead(evidence) : this.proof.isProvenDead(evidence);
  }

  markDead(threadSlot: ThreadSlot, ownership: Ownership): void {
    this.replace(threadSlot, ownership, { phase: Phase.Dead, generation: ownership.generation, holder: 0 });
  }

  /**
   * Marks as dead every attached thread for which `died` is true. The caller has the proof, such as an `exit` event.
   */
  markDeadWhere(died: (threadSlot: ThreadSlot, ownership: Ownership) => boolean): void {
    for (let threadSlot = 1; threadSlot <= this.top; threadSlot++) {
      const ownership = this.ownershipOf(threadSlot);
      if (ownership.phase === Phase.Attached && died(threadSlot, ownership)) this.markDead(threadSlot, ownership);
    }
  }

  /** Whether the thread with this id will never touch the pool under that id again. */
  isGone(id: number): boolean {
    const threadSlot = threadSlotOf(id);
    const isCurrent = (ownership: Ownership): boolean =>
      ownership.phase === Phase.Attached && idOf(threadSlot, ownership.generation) === id;
    return (
      threadSlot === 0 ||
      threadSlot > this.top ||
      !isCurrent(this.ownershipOf(threadSlot)) ||
      !isCurrent(this.probe(threadSlot))
    );
  }
}
