/** Formats a pool's statistics as the `classes` table of Linux's debugfs. */
import { invalidArgument } from '../errors.js';
import type { ClassStats, PoolStats } from '../maintenance/stats-types.js';

interface Column {
  readonly title: string;
  readonly width: number;
  readonly of: (row: ClassStats) => number;
  /** What the last row shows in place of the sum. */
  readonly total?: string;
}

const GROUPS = ['10%', '20%', '30%', '40%', '50%', '60%', '70%', '80%', '90%', '99%', '100%'];

const COLUMNS: readonly Column[] = [
  { title: 'class', width: 5, of: (row) => row.index, total: 'Total' },
  { title: 'size', width: 5, of: (row) => row.size, total: '' },
  ...GROUPS.map((title: string, group: number): Column => ({ title, width: 9, of: (row) => row.fullness[group] })),
  { title: 'obj_allocated', width: 13, of: (row) => row.objAllocated },
  { title: 'obj_used', width: 10, of: (row) => row.objUsed },
  { title: 'pages_used', width: 10, of: (row) => row.pagesUsed },
  { title: 'pages_per_zspage', width: 16, of: (row) => row.pagesPerZspage, total: '' },
  { title: 'freeable', width: 8, of: (row) => row.freeable },
];

function line(cell: (column: Column) => string | number): string {
  return COLUMNS.map((column: Column): string => ` ${String(cell(column)).padStart(column.width)}`).join('');
}

/** Linux's `classes` table: a heading, a line for each class, and a `Total` line. */
export function formatClasses(stats: PoolStats): string {
  const rows = stats?.classes;
  if (!Array.isArray(rows) || !rows.every((row: ClassStats): boolean => Array.isArray(row?.fullness))) {
    throw invalidArgument('stats', 'the result of pool.stats()', stats);
  }
  const sum = (column: Column): number => rows.reduce((total: number, row: ClassStats) => total + column.of(row), 0);
  return [
    line((column) => column.title),
    ...rows.map((row: ClassStats): string => line((column) => column.of(row))),
    line((column) => column.total ?? sum(column)),
  ].join('\n');
}
