/**
 * Keeps a tree of deadlines, so that an expired record is found in a few steps. Nothing below a node of the tree
 * expires before that node's time. A time of 0 means never.
 *
 *   root ≤ … ≤ a set of 16 stripes ≤ a stripe ≤ a group of 8 buckets ≤ the expiry of each record in the group
 *
 * A stripe's lock guards its own time and those of its groups. The entry count's lock guards the levels above. Removing
 * a record leaves the tree alone, so a time may be too early. A search that finds nothing due below such a time
 * corrects it.
 */
import { earlier, type Table } from './table.js';
import { Deadlines, Top } from './words.js';

const FAN = 1 << Deadlines.FanShift;

export function rootDeadline({ deadlines, layout: { levels } }: Table): number {
  return deadlines[levels[levels.length - 2]];
}

export function stripeDeadlineAt(table: Table, stripe: number): number {
  return table.layout.levels[0] + table.numberOf(stripe);
}

/** Notes that a record with this hash expires at `time`. The caller holds its stripe's lock. */
export function noteExpiry(table: Table, hash: number, time: number): void {
  const { deadlines } = table;
  const group = table.bucketOf(hash) >> Deadlines.GroupShift;
  if (earlier(deadlines[group], time) === deadlines[group]) return;
  deadlines[group] = time;
  const stripe = table.stripeOf(hash);
  const at = stripeDeadlineAt(table, stripe);
  if (earlier(deadlines[at], time) === deadlines[at]) return;
  // Write the stripe's time first. A thread that recomputes a higher level either sees this store, or is corrected by
  // the next line.
  deadlines[at] = time;
  table.locks.hold(Top.CountLock, lowerAbove, stripe);
}

function lowerAbove(table: Table, stripe: number): void {
  const {
    deadlines,
    layout: { levels },
  } = table;
  const time = deadlines[stripeDeadlineAt(table, stripe)];
  for (let level = 1, index = table.numberOf(stripe); level < levels.length - 1; level++) {
    index >>= Deadlines.FanShift;
    deadlines[levels[level] + index] = earlier(deadlines[levels[level] + index], time);
  }
}

/** Whether no ancestor of a stripe has a later time than the stripe. The caller holds the entry count's lock. */
export function isNotedAbove(table: Table, stripe: number): boolean {
  const {
    deadlines,
    layout: { levels },
  } = table;
  const times = levels
    .slice(0, -1)
    .map((start, level) => deadlines[start + (table.numberOf(stripe) >> (level * Deadlines.FanShift))]);
  return times.every((time) => earlier(time, times[0]) === time);
}

/** A stripe whose time has come at `now`, or 0 if there is none. The caller holds no lock. */
export function findDueStripe(table: Table, now: number): number {
  const {
    deadlines,
    layout: { levels },
  } = table;
  // Threads start at different children, so that they seldom meet.
  const rotation = table.peers.threadSlot * 7 + (table.expiryCursor++ >> 4);
  for (let root = rootDeadline(table); root !== 0 && root <= now; root = rootDeadline(table)) {
    let index = 0;
    let level = levels.length - 2;
    for (; level > 0; level--) {
      const child = dueChild(deadlines, levels[level - 1] + index * FAN, rotation, now);
      if (child < 0) break;
      index = index * FAN + child;
    }
    if (level === 0) return table.stripeAt(index);
    table.locks.hold(Top.CountLock, recompute, { level, index });
  }
  return 0;
}

function dueChild(deadlines: Float64Array, first: number, rotation: number, now: number): number {
  for (let i = 0; i < FAN; i++) {
    const time = deadlines[first + ((i + rotation) & (FAN - 1))];
    if (time !== 0 && time <= now) return (i + rotation) & (FAN - 1);
  }
  return -1;
}

/** The earliest of `count` times from `first`. */
export function earliestOf(deadlines: Float64Array, first: number, count: number): number {
  let earliest = Infinity;
  for (let at = first; at < first + count; at++)
    if (deadlines[at] < earliest && deadlines[at] !== 0) earliest = deadlines[at];
  return earliest === Infinity ? 0 : earliest;
}

function recompute({ deadlines, layout: { levels } }: Table, { level, index }: { level: number; index: number }): void {
  deadlines[levels[level] + index] = earliestOf(deadlines, levels[level - 1] + index * FAN, FAN);
}

/** Recomputes all times above the stripes'. The caller holds the entry count's lock. */
export function recomputeAll(table: Table): void {
  const { levels } = table.layout;
  if (rootDeadline(table) === 0 && earliestOf(table.deadlines, levels[0], levels[1] - levels[0]) === 0) return;
  for (let level = 1; level < levels.length - 1; level++) {
    for (let index = 0; index * FAN < levels[level] - levels[level - 1]; index++) recompute(table, { level, index });
  }
}
