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

export const enum Heat {
  New = 1,
  Used = 2,
  /** Only with `'frequency'`. */
  Hottest = 4,
}

const MOST_POPS = 256;

/** The heat of a record, or of its successor, after a use. */
export function heatAfterUse({ heat, settings }: Table, head: ObjectNumber): number {
  return settings.byFrequency ? Math.min(Heat.Hottest, Math.max(Heat.New, heat[head]) + 1) : Heat.Used;
}

export function warm(table: Table, head: ObjectNumber): void {
  const heat = heatAfterUse(table, head);
  // Not written again, so that the cache line of a hot record stays shared.
  if (table.heat[head] !== heat) table.heat[head] = heat;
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
function ringAt({ words, layout }: Table, distance: number): number {
  return 2 * ((words[Top.RingStart] + distance) % layout.ringSize);
}

function headInRing(table: Table, at: number): ObjectNumber {
  const head = table.ring[at];
  return table.tagOf(head) === table.ring[at + 1] ? head : 0;
}

function dropOldest({ words, layout }: Table, count: number): void {
  words[Top.RingCount] -= count;
  words[Top.RingStart] = (words[Top.RingStart] + count) % layout.ringSize;
}

/** Takes note of a new key's record, whose tag is final. The caller holds the entry count's lock. */
export function recordInsertion(table: Table, head: ObjectNumber): void {
  const { words, ghosts, ring } = table;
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
  if (words[Top.RingCount] >= 2 * tenth) dropOldest(table, words[Top.RingCount] - 2 * tenth + 1);
  const count = words[Top.RingCount];
  ring[ringAt(table, count)] = head;
  ring[ringAt(table, count) + 1] = table.tagOf(head);
  words[Top.RingCount] = count + 1;
  if (count >= tenth >> 1) table.heat[headInRing(table, ringAt(table, count - (tenth >> 1)))] = Heat.New;
}

/** A record that has failed its probation, or 0. The caller holds the entry count's lock. */
export function nextFailure(table: Table): ObjectNumber {
  const { words, heat } = table;
  for (let pops = 0; pops < MOST_POPS && words[Top.RingCount] >= tenthOfEntries(table); pops++) {
    const head = headInRing(table, ringAt(table, 0));
    dropOldest(table, 1);
    if (head === 0 || (table.tagOf(head) & Tag.Current) === 0) continue;
    if (heat[head] > Heat.New) {
      heat[head] = Heat.New;
    } else {
      table.ghosts[ghostCell(table, table.hashOf(head))] = fingerprintOf(table.hashOf(head));
      return head;
    }
  }
  return 0;
}
