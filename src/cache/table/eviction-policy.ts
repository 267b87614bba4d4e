/**
 * Tracks how much each record is used, so that eviction can choose a victim. The policy is CLOCK: the hand lowers each
 * record's usage by one as it passes, and evicts a record whose usage is 0.
 *
 * With `'frequency'`, a new record also enters the probation queue, a circular buffer for a fifth of the entries. A
 * record that is not used again while it is there is evicted first. It leaves a fingerprint in the ghost table, and a
 * key that is found there skips probation the next time. Uses in the queue's first quarter do not
 * count, since they often come in one burst. All of this only guides eviction, so it needs no repair.
 */
import type { ObjectNumber } from '../../extension/index.js';
import type { Table } from './table.js';
import { Tag, Top } from './words.js';

export const enum Usage {
  New = 1,
  Used = 2,
  /** Only with `'frequency'`. */
  Max = 4,
}

const MOST_POPS = 256;

/** Returns the usage that a record has after one more use. A record that replaces it gets the same. */
export function usageAfterUse({ usage, settings }: Table, head: ObjectNumber): number {
  return settings.byFrequency ? Math.min(Usage.Max, Math.max(Usage.New, usage[head]) + 1) : Usage.Used;
}

export function recordUse(table: Table, head: ObjectNumber): void {
  const usage = usageAfterUse(table, head);
  // Skip a store that changes nothing, so that processors can keep sharing the cache line of a popular record.
  if (table.usage[head] !== usage) table.usage[head] = usage;
}

function tenthOfEntries({ words }: Table): number {
  return Math.max(1, (words[Top.Entries] / 10) | 0);
}

function ghostCell({ words }: Table, hash: number): number {
  return (((hash >>> 1) * words[Top.GhostCells]) / 2 ** 31) | 0;
}

function fingerprintOf(hash: number): number {
  return hash & 0xff || 1;
}

/**
 * Returns the offset of the queue's item at this distance from the oldest. An item is two words: a head and its tag.
 */
function probationAt({ words, layout }: Table, distance: number): number {
  return 2 * ((words[Top.ProbationStart] + distance) % layout.probationSize);
}

function headOnProbation(table: Table, at: number): ObjectNumber {
  const head = table.probation[at];
  return table.tagOf(head) === table.probation[at + 1] ? head : 0;
}

function dropOldest({ words, layout }: Table, count: number): void {
  words[Top.ProbationCount] -= count;
  words[Top.ProbationStart] = (words[Top.ProbationStart] + count) % layout.probationSize;
}

/** Puts a new key's record on probation. Its tag must be final. The caller holds the entry count's lock. */
export function recordInsertion(table: Table, head: ObjectNumber): void {
  const { words, ghosts, probation } = table;
  const entries = words[Top.Entries];
  const cells = words[Top.GhostCells];
  // The ghost table remembers about as many keys as the cache holds. Resizing it forgets them, so that is done rarely.
  if (entries > 1.25 * cells || entries < 0.6 * cells)
    words[Top.GhostCells] = Math.min(ghosts.length, Math.ceil(1.125 * entries));
  const hash = table.hashOf(head);
  if (ghosts[ghostCell(table, hash)] === fingerprintOf(hash)) {
    ghosts[ghostCell(table, hash)] = 0;
    return;
  }
  const tenth = tenthOfEntries(table);
  if (words[Top.ProbationCount] >= 2 * tenth) dropOldest(table, words[Top.ProbationCount] - 2 * tenth + 1);
  const count = words[Top.ProbationCount];
  probation[probationAt(table, count)] = head;
  probation[probationAt(table, count) + 1] = table.tagOf(head);
  words[Top.ProbationCount] = count + 1;
  if (count >= tenth >> 1) table.usage[headOnProbation(table, probationAt(table, count - (tenth >> 1)))] = Usage.New;
}

/** Returns a record that was not used during its probation, or 0. The caller holds the entry count's lock. */
export function nextProbationVictim(table: Table): ObjectNumber {
  const { words, usage } = table;
  for (let pops = 0; pops < MOST_POPS && words[Top.ProbationCount] >= tenthOfEntries(table); pops++) {
    const head = headOnProbation(table, probationAt(table, 0));
    dropOldest(table, 1);
    if (head === 0 || (table.tagOf(head) & Tag.Current) === 0) continue;
    if (usage[head] > Usage.New) {
      usage[head] = Usage.New;
    } else {
      table.ghosts[ghostCell(table, table.hashOf(head))] = fingerprintOf(table.hashOf(head));
      return head;
    }
  }
  return 0;
}
