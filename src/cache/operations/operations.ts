/**
 * Runs each operation on a cache: it prepares the key and the value, calls into shared memory, and turns failures into
 * errors.
 */
import type { Bytes } from '../../arguments.js';
import { corrupt, hasCode, show, ZsmallocError } from '../../errors.js';
import { type Region, type Extension, ThreadContext } from '../../extension/index.js';
import { underLock } from './claims.js';
import { type AS_TEXT, expiryOfKey, Found, readForUpdate, readWithoutLock, read, type Target } from './read.js';
import { Action, applyChange, type Expected, fullError, isExpected, Outcome, refuseOversize } from './write.js';
import { advance, type Copy, copyRecords, type Cursor, listKeys, removeAll } from './walk.js';
import { type Sweep, removeExpiredInStripe } from '../eviction/remove-expired.js';
import { keyOf } from '../records/key.js';
import type { CacheRecord } from '../records/record.js';
import { encodeValue, decodeString, decodeValue, staleWindowOf, toValueBytes, valueLength } from '../records/value.js';
import { logClear } from '../table/clear-log.js';
import { reclaimCredits } from '../table/entry-count.js';
import { changeCount } from '../table/markers.js';
import { repairAfterRecovery, repairAbandonedStripes, repairIndex } from '../table/repair.js';
import { gatherSample, wantsSample } from '../table/dictionary-samples.js';
import { countStale } from '../table/stale.js';
import { Table } from '../table/table.js';

/** An `update` gives up once its own function has changed the key this often. */
const MOST_SELF_CHANGES = 100;

/** When an entry that is stored now expires, or 0 for never. It is never negative, which would mean stale. */
export function expiryAfter(ttlMs: number): number {
  return ttlMs === Infinity ? 0 : Math.max(Number.MIN_VALUE, Date.now() + ttlMs);
}

/**
 * The operations that a `SharedCache` and its namespaces share. A record that one of them returns is the thread's
 * scratch memory, so take the value out of it before any other call, and before a user's code runs.
 */
export class Operations {
  readonly context: ThreadContext<Table>;
  readonly table: Table;

  constructor(region: Region) {
    this.context = new ThreadContext(region, (extension: Extension): Table => new Table(extension, repairIndex));
    this.table = this.context.state;
  }

  /**
   * Looks a key up, and counts a hit or a miss. The record goes to `table.found`, unless its value can go straight to
   * `target`.
   */
  read(key: string, target: Uint8Array | undefined): Found | number;
  read(key: string, target: typeof AS_TEXT): Found | string;
  read(key: string, target: Target): Found | number | string {
    const { table, context } = this;
    const record = table.writeKey(table.input, key);
    context.enter();
    const result = readWithoutLock(table, record, table.found, target);
    return typeof result === 'string' || result !== Found.NeedsLock
      ? result
      : context.call(read, { key: record, into: table.found, target });
  }

  /** Whether a lock-free lookup finds the entry. If so it counts as a hit, and the record goes to `table.found`. */
  readWithoutLock(key: string): boolean {
    const { table } = this;
    const record = table.writeKey(table.input, key);
    this.context.enter();
    return readWithoutLock(table, record, table.found, undefined) === Found.Record;
  }

  /** Runs `step` under the lock of the key's stripe, with the key in `table.input`. */
  withKey<A, R>(key: string, step: (table: Table, argument: A) => R, argument: A): R {
    this.table.writeKey(this.table.input, key);
    return this.context.call(underLock<A, R>, [step, argument]);
  }

  /** Returns when a key expires: 0 for never, and `undefined` if it is absent. */
  expiryOf(key: string): number | undefined {
    return this.context.call(expiryOfKey, this.table.writeKey(this.table.input, key));
  }

  decodeInto<T extends Uint8Array>(record: CacheRecord, target: T): T {
    const isWhole = decodeValue(record, target, this.table);
    record.releaseLargeBuffer();
    return isWhole ? target : this.#refuseValue();
  }

  bytesOf(record: CacheRecord): Uint8Array<ArrayBuffer> {
    return this.decodeInto(record, new Uint8Array(valueLength(record)));
  }

  stringOf(record: CacheRecord): string {
    const text = decodeString(record, this.table);
    record.releaseLargeBuffer();
    return text ?? this.#refuseValue();
  }

  set(key: string, value: Bytes | string, expiry: number, staleMs: number = 0, expected?: Expected): Outcome {
    const bytes = toValueBytes(value);
    if (wantsSample(this.table, bytes)) this.context.call(gatherSample, bytes);
    return this.change(key, Action.Set, bytes, expiry, staleMs, expected);
  }

  delete(key: string, expected?: Expected): Outcome {
    return this.change(key, Action.Delete, undefined, 0, 0, expected);
  }

  change(
    key: string,
    action: Action,
    bytes: Uint8Array | undefined,
    expiry: number,
    staleMs: number,
    expected: Expected | undefined,
  ): Outcome {
    const { table } = this;
    const record = table.writeKey(table.input, key, true);
    try {
      if (bytes !== undefined) {
        encodeValue(record, bytes, table, staleMs > 0 && expiry !== 0 ? { expiry, staleMs } : undefined);
        refuseOversize(table, record);
      }
      const outcome = this.context.call(applyChange, { record, action, expiry, expected, head: 0 }, Outcome.Done);
      if (outcome >= Outcome.AtMaxEntries) throw fullError(table, record, outcome);
      return outcome;
    } finally {
      try {
        record.releaseLargeBuffer();
        table.temporary.releaseLargeBuffer();
      } catch {
        // The stack has overflowed. The change is already made, so the call must not throw.
      }
    }
  }

  /**
   * Stores the value if the key is as expected, and returns whether it was. If it was not, a lack of space is no error,
   * since the value would not have been stored anyway.
   */
  trySet(key: string, value: Bytes | string, expiry: number, staleMs: number, expected: Expected): boolean {
    try {
      return this.set(key, value, expiry, staleMs, expected) !== Outcome.Conflict;
    } catch (error) {
      const lacksSpace = hasCode(error, 'ERR_ZS_TOO_LARGE') || hasCode(error, 'ERR_ZS_OUT_OF_MEMORY');
      if (lacksSpace && !this.withKey(key, isExpected, expected)) return false;
      throw error;
    }
  }

  /**
   * Reads the key, calls `next`, and writes its result if the key is unchanged, or else starts again. `next` may run a
   * user's code.
   */
  update(
    key: string,
    next: (old: CacheRecord | undefined) => Bytes | string | undefined,
    ttlMs: number,
    staleMs: number = 0,
  ): void {
    const { table } = this;
    const { found, input, ownChanges } = table;
    for (let selfChanges = 0; selfChanges < MOST_SELF_CHANGES;) {
      const seen = changeCount(table, table.writeKey(input, key).hash);
      const isPresent = this.context.call(readForUpdate, { key: input, into: found }) === Found.Record;
      const expected = {
        bytes: isPresent ? found.bytes.slice(0, found.length) : undefined,
        claim: undefined,
        changes: seen,
      };
      // An entry that exists keeps its stale window, as it keeps its expiry.
      const window = isPresent ? (staleWindowOf(found) ?? { expiry: found.expiry, staleMs: 0 }) : undefined;
      const counter = input.hash & 63;
      const changes = ownChanges[counter];
      const value = next(isPresent ? found : undefined);
      if (ownChanges[counter] !== changes) selfChanges++;
      const isDone =
        value === undefined
          ? this.delete(key, expected) !== Outcome.Conflict
          : this.trySet(key, value, window?.expiry ?? expiryAfter(ttlMs), window?.staleMs ?? staleMs, expected);
      if (isDone) return;
    }
    throw new ZsmallocError(
      'ERR_ZS_INVALID_ARGUMENT',
      `The function given to update changes key ${show(key)} itself each time, so the update can never finish. Return the new value instead.`,
    );
  }

  /** Runs one step of a longer operation, after any repair that is due. If the step throws, the next call cleans up. */
  run<A, R>(step: (table: Table, argument: A) => R, argument: A): R {
    this.context.call(repairAfterRecovery, undefined);
    return this.context.call(step, argument);
  }

  /** Counts the entries. It first removes what has expired by now, and what a dead writer counted but never linked. */
  countEntries(): number {
    const sweep: Sweep = { now: Date.now(), groups: Infinity, removed: 0, stripe: 0 };
    this.run(repairAbandonedStripes, undefined);
    while (this.context.call(removeExpiredInStripe, sweep));
    return Math.max(0, this.context.call(reclaimCredits, undefined) - countStale(this.table));
  }

  deletePrefix(prefix: string): number {
    let total = 0;
    this.run(logClear, prefix);
    for (const count of this.#walk(prefix, removeAll)) total += count;
    return total;
  }

  *keys(prefix: string): IterableIterator<string> {
    for (const keys of this.#walk(prefix, listKeys)) yield* keys;
  }

  /** Yields the result of `take` for each entry with the prefix. */
  *entries<T>(prefix: string, take: (record: CacheRecord) => T): IterableIterator<T> {
    for (const copies of this.#walk(prefix, copyRecords)) for (const copy of copies) yield take(this.#restore(copy));
  }

  /** As `entries`, with each key, and what `take` makes of the value. */
  pairs<T>(prefix: string, take: (record: CacheRecord, key: string) => T): IterableIterator<[string, T]> {
    this.context.assertOpen();
    return this.entries(prefix, (record): [string, T] => {
      const key = keyOf(record);
      return [key, take(record, key)];
    });
  }

  *#walk<T>(prefix: string, step: (table: Table, cursor: Cursor) => T): IterableIterator<T> {
    const walk = { cursor: { prefix, bucket: 0 }, step };
    for (let result = this.run(advance<T>, walk); result !== undefined; result = this.run(advance<T>, walk))
      yield result;
  }

  #restore({ bytes, expiry }: Copy): CacheRecord {
    const { found } = this.table;
    found.length = 0;
    found.reserve(bytes.length + 4);
    found.append(bytes);
    found.expiry = expiry;
    return found;
  }

  #refuseValue(): never {
    throw corrupt(this.table.poolSettings.name, 'a stored value cannot be decoded');
  }
}
