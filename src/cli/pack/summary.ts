/** The results of `pack` in words and as JSON. */
import { formatClasses, type PoolStats } from '../../index.js';
import { counted, grouped, inBytes, ratio, table } from '../text.js';
import type { Run } from './experiment.js';

export function toJson(runs: readonly Run[]): string {
  const figures = runs.map(({ chainSize, files, verifiedBytes, mmStat, before, after }: Run) => ({
    chainSize,
    files,
    verifiedBytes,
    mmStat,
    pagesBeforeCompaction: before.stats.pagesUsed,
    pagesAfterCompaction: after.stats.pagesUsed,
  }));
  return JSON.stringify({ runs: figures }, undefined, 2);
}

export function describeRun(run: Run): string {
  return [
    `Chain size ${run.chainSize}\n`,
    formatClasses(run.stored),
    '\nmm_stat',
    table([Object.keys(run.mmStat), Object.values(run.mmStat).map(String)]),
    `\nRead back and verified ${grouped(run.verifiedBytes)} bytes of ${counted(run.files, 'file')}.`,
    `Freed pages at random. The compactor moved ${counted(run.objectsMoved, 'object')}.`,
    `The process's resident memory went from ${inBytes(run.resident.before)} to ${inBytes(run.resident.after)}` +
      (run.resident.isReleased ? '.' : '. Giving memory back needs Linux, and koffi before Node 26.'),
    `Verified the remaining ${grouped(run.verifiedAgainBytes)} bytes again.\n`,
  ].join('\n');
}

export function overhead({ pagesUsed, pageSize, bytesStored }: PoolStats): string {
  return ratio(pagesUsed * pageSize, bytesStored);
}

/** The chain sizes side by side: a heading, then a label and a cell for each run. */
export function comparison(runs: readonly Run[]): string[][] {
  const row = (label: string, cell: (run: Run) => string): string[] => [label, ...runs.map(cell)];
  return [
    row('Chain size (most pages in a zspage)', (run) => String(run.chainSize)),
    row('Size classes', (run) => String(run.stored.classes.length)),
    row('Files, in whole pages', (run) => inBytes(run.mmStat.orig_data_size)),
    row('Compressed', (run) => inBytes(run.mmStat.compr_data_size)),
    row('Memory used', (run) => inBytes(run.mmStat.mem_used_total)),
    row('Memory used / compressed (1 is no waste)', (run) => overhead(run.stored)),
    row('Pages with all stored', (run) => grouped(run.stored.pagesUsed)),
    row('Pages before compaction', (run) => grouped(run.before.stats.pagesUsed)),
    row('Pages after compaction', (run) => grouped(run.after.stats.pagesUsed)),
    row('Memory used / compressed, before compaction', (run) => overhead(run.before.stats)),
    row('Memory used / compressed, after compaction', (run) => overhead(run.after.stats)),
    row('Resident memory of the process, before compaction', (run) => inBytes(run.resident.before)),
    row('Resident memory of the process, after compaction', (run) => inBytes(run.resident.after)),
  ];
}

export function verdict(runs: readonly Run[]): string {
  if (runs[0].verifiedBytes === 0) return 'The folder has no data to store.';
  const byPages = runs.toSorted((one: Run, other: Run): number => one.stored.pagesUsed - other.stored.pagesUsed);
  const [best, worst] = [byPages[0], byPages[byPages.length - 1]];
  const saved = worst.stored.pagesUsed - best.stored.pagesUsed;
  const outcome =
    saved === 0
      ? `The files took ${counted(best.stored.pagesUsed, 'page')}.`
      : `Chain size ${best.chainSize} held the files in ${grouped(saved)} fewer pages than chain size ${worst.chainSize}` +
        ` (${((100 * saved) / worst.stored.pagesUsed).toFixed(1)}% less).`;
  return `${outcome}\nLonger chains waste less in a large pool. In a small one, their part-filled zspages cost more.`;
}
