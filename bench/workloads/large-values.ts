/** Values of 64 KiB and more in the cache: the memory that text takes, and the time of `getInto`. */
import napi from 'lz4-napi';
import { SharedCache } from 'zsmalloc/cache';
import { realText, slicesOf } from '../harness/corpus.js';
import { crew } from '../harness/crew.js';
import { inNanoseconds, race } from '../harness/race.js';
import type { Plan, Report } from '../harness/results.js';
import { type LargeRead, readLargeValue } from '../jobs/large-values.js';

const SIZES: [string, number][] = [
  ['64 KiB', 2 ** 16],
  ['256 KiB', 2 ** 18],
  ['1 MiB', 2 ** 20],
];

/** The cache is charged for all the pages that it uses, keys and rounding included. */
function measureMemory(report: Report, label: string, values: readonly Buffer[]): void {
  const cache = SharedCache.create({ capacity: 2 ** 26, whenFull: 'throw' });
  values.forEach((value, i) => cache.set(`text:${i}`, value));
  const { orig_data_size, mem_used_total } = cache.stats().mmStat;
  const whole = values.reduce((sum, value) => sum + napi.compressSync(value).length, 0);
  report.table(`memory, text of ${label}`, 'bytes for each byte of value', [
    { name: 'SharedCache', samples: [mem_used_total / orig_data_size] },
    { name: 'lz4-napi, of each whole value', samples: [whole / orig_data_size] },
  ]);
  report.target(`cache memory, text of ${label}: × LZ4 of the whole value`, mem_used_total / whole, 'at most', 1.15);
}

export async function largeValues(report: Report, plan: Plan): Promise<void> {
  const text = realText();
  const ways: LargeRead['way'][] = ['SharedCache getInto', 'SharedCache getInto, odd offset', 'memcpy'];
  for (const [label, size] of SIZES) {
    measureMemory(report, label, slicesOf(text, size, (plan.quick ? 2 ** 21 : 2 ** 26) / size));
    const crews = ways.map((way) =>
      crew(way, { module: 'large-values', job: readLargeValue, data: { way, size }, threads: 1 }),
    );
    const rows = inNanoseconds(await race(plan, await Promise.all(crews)));
    const [aligned, odd, memcpy] = ways.map(report.table(`a read of ${label}, uncompressed`, 'ns', rows));
    report.target(`getInto of ${label}, uncompressed: × a memcpy`, Math.max(aligned, odd) / memcpy, 'at most', 4);
  }
}
