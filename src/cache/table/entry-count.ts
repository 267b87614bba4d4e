/**
 * Counts the entries, so that `maxEntries` is exact although threads insert at the same time and may die at any store.
 *
 *   Entries = Σ Count over the stripes + Σ Credits over the shards ≤ maxEntries
 *
 * A credit is the right to insert one key. `Entries` has one lock for all threads, so most calls leave it alone: each thread
 * uses one of several shards, where a removal leaves a credit and an insertion spends one. Credits lie idle only while the
 * cache is far from its limit. At the limit, a thread earns a credit by evicting, and spends it in the same call.
 *
 * The lock order is stripe, count, shards by rising index. A unit is always taken from one word before it is added to
 * another, so a death can lose one but never make one. The thread then held its stripe's lock or the count's, and the
 * repair of either adds everything up again. An atomic counter could not be repaired, since it would not say whether a dead
 * thread had counted.
 */
import type { ObjectNumber } from '../../extension/index.js';
import { recomputeAll } from './deadline-tree.js';
import { recordInsertion } from './eviction-policy.js';
import type { Table } from './table.js';
import { Shard, Stripe, Top } from './words.js';

/** Far from the limit, a shard takes or returns this many credits at a time, and keeps twice as many at most. */
const BATCH = 32;

function shardAt({ layout }: Table, index: number): number {
  return (layout.shards >> 2) + index * Shard.Words;
}

/** The `'frequency'` policy needs the count's lock for each insertion anyway, so it uses no credits. */
function mayKeepCredits({ words, settings }: Table): boolean {
  return !settings.byFrequency && words[Top.Entries] + 4 * BATCH < settings.maxEntries;
}

function sumCredits(table: Table): number {
  let credits = 0;
  for (let index = 0; index < table.layout.shardCount; index++)
    credits += table.words[shardAt(table, index) + Shard.Credits];
  return credits;
}

/** Counts the record of a new key. Returns false if the cache already has `maxEntries` entries. The caller holds its stripe's lock. */
export function incrementCount(table: Table, head: ObjectNumber): boolean {
  const { words, locks, ownShard } = table;
  if (words[ownShard + Shard.Credits] > 0 && locks.hold(ownShard, spendCredit, head)) return true;
  return words[Top.Entries] < table.settings.maxEntries && locks.hold(Top.CountLock, increment, head);
}

function spendCredit(table: Table, head: ObjectNumber): boolean {
  const { words, ownShard } = table;
  if (words[ownShard + Shard.Credits] === 0) return false;
  words[ownShard + Shard.Credits]--;
  words[table.stripeOf(table.hashOf(head)) + Stripe.Count]++;
  return true;
}

function increment(table: Table, head: ObjectNumber): boolean {
  const { words, settings } = table;
  if (words[Top.Entries] >= settings.maxEntries) return false;
  words[Top.Entries]++;
  words[table.stripeOf(table.hashOf(head)) + Stripe.Count]++;
  if (settings.byFrequency) recordInsertion(table, head);
  else if (mayKeepCredits(table)) table.locks.hold(table.ownShard, addCredits, BATCH);
  // Idle credits must not make the cache look full while it has room.
  else if (words[Top.Entries] === settings.maxEntries && sumCredits(table) > 0) holdShards(table, 0, cancelCredits);
  return true;
}

/** Moves credits from the count to this thread's shard, or back if `wanted` is negative. The caller holds both locks. */
function addCredits({ words, ownShard }: Table, wanted: number): void {
  const amount = Math.max(wanted, -words[ownShard + Shard.Credits]);
  if (amount > 0) words[Top.Entries] += amount;
  words[ownShard + Shard.Credits] += amount;
  if (amount < 0) words[Top.Entries] += amount;
}

/**
 * Takes a record that was unlinked out of the count. The caller holds its stripe's lock. With `isForInsert`, the caller is
 * about to insert a key in its place, and calls `returnCredits` if it does not.
 */
export function decrementCount(table: Table, stripe: number, isForInsert: boolean): void {
  const { words, locks, ownShard } = table;
  if (isForInsert ? table.settings.byFrequency : !mayKeepCredits(table))
    return locks.hold(Top.CountLock, decrement, stripe);
  locks.hold(ownShard, earnCredit, stripe);
  if (words[ownShard + Shard.Credits] > 2 * BATCH) locks.hold(Top.CountLock, returnSome, BATCH);
}

function earnCredit({ words, ownShard }: Table, stripe: number): void {
  words[stripe + Stripe.Count]--;
  words[ownShard + Shard.Credits]++;
}

function decrement({ words }: Table, stripe: number): void {
  words[stripe + Stripe.Count]--;
  words[Top.Entries]--;
}

function returnSome(table: Table, most: number): void {
  table.locks.hold(table.ownShard, addCredits, -most);
}

/** Gives back the credits in this thread's shard, if it has any. */
export function returnCredits(table: Table): void {
  const credits = table.words[table.ownShard + Shard.Credits];
  if (credits > 0) table.locks.hold(Top.CountLock, returnSome, credits);
}

/** Runs `body` under the locks of all shards from `index` on. The caller holds the count's lock. */
function holdShards(table: Table, index: number, body: (table: Table) => number): number {
  if (index === table.layout.shardCount) return body(table);
  return table.locks.hold(shardAt(table, index), () => holdShards(table, index + 1, body), undefined);
}

/** Returns the number of entries, which `Entries` then equals. */
function cancelCredits(table: Table): number {
  const credits = sumCredits(table);
  for (let index = 0; index < table.layout.shardCount; index++) table.words[shardAt(table, index) + Shard.Credits] = 0;
  return (table.words[Top.Entries] -= credits);
}

/** Takes back all credits, those of idle and dead threads among them. Returns the number of entries at that moment. */
export function reclaimCredits(table: Table): number {
  return table.locks.hold(Top.CountLock, () => holdShards(table, 0, cancelCredits), undefined);
}

/** The number of entries, read with no lock. It is exact only when no other thread is in a call. */
export function estimateEntries(table: Table): number {
  return table.words[Top.Entries] - sumCredits(table);
}

function sumStripes(table: Table): number {
  let entries = 0;
  for (const stripe of table.stripes()) entries += table.words[stripe + Stripe.Count];
  return entries;
}

function rebuildEntries(table: Table): number {
  cancelCredits(table);
  return (table.words[Top.Entries] = sumStripes(table));
}

/** Corrects the count of a stripe that is being repaired. */
export function recount(table: Table, stripe: number, count: number): void {
  const correct = (): void => {
    table.words[stripe + Stripe.Count] = count;
    holdShards(table, 0, rebuildEntries);
  };
  table.locks.hold(Top.CountLock, correct, undefined);
}

/** Rebuilds what the count's lock guards, after its holder died. */
export function repairCount(table: Table): void {
  holdShards(table, 0, rebuildEntries);
  recomputeAll(table);
}

/** Whether the equation at the top of this file holds. The caller holds no lock. */
export function isCountRight(table: Table): boolean {
  const error = (): number =>
    table.words[Top.Entries] > table.settings.maxEntries ? 1 : estimateEntries(table) - sumStripes(table);
  return table.locks.hold(Top.CountLock, () => holdShards(table, 0, error), undefined) === 0;
}
