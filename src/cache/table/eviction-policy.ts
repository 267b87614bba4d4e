/**
 * How warm each record is. The clock hand takes one from a record's heat as it passes, and evicts one that has none.
 *
 * With `'frequency'`, a new record also goes on probation, in a ring of a fifth of the entries. One that is not used again
 * there is evicted first, and leaves a fingerprint in the ghost table, which spares its key the next probation. Uses in
 * the first twentieth do not count, since they often come in one burst. All of this is only advice, and needs no repair.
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

/** The heat of a record, or of its successor, after a use. */
export function usageAfterUse({ usage, settings }: Table, head: ObjectNumber): number {
  return settings.byFrequency ? Math.min(Usage.Max, Math.max(Usage.New, usage[head]) + 1) : Usage.Used;
}

export function recordUse(table: Table, head: ObjectNumber): void {
  const usage = usageAfterUse(table, head);
  // Not written again, so that the cache line of a hot record stays shared.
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

/** The first of the two words, a head and its tag, at this distance from the ring's oldest. */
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

/** Takes note of a new key's record, whose tag is final. The caller holds the entry count's lock. */
export function recordInsertion(table: Table, head: ObjectNumber): void {
  const { words, ghosts, probation } = table;
  const entries = words[Top.Entries];
  const cells = words[Top.GhostCells];
  // The table remembers about as many keys as the cache holds. A change of its size forgets them, so it is rare.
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

/** A record that has failed its probation, or 0. The caller holds the entry count's lock. */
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
