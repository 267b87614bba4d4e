import { realText } from '../harness/corpus.js';
import { crew } from '../harness/crew.js';
import { inNanoseconds, race } from '../harness/race.js';
import type { Plan, Report } from '../harness/results.js';
import { codePages, type Trial } from '../jobs/codec.js';

export async function codec(report: Report, plan: Plan): Promise<void> {
  const text = realText();
  const codecs: Trial['codec'][] = ['zsmalloc', 'lz4-napi (native)', 'lz4js'];
  for (const direction of ['compress', 'decompress'] as const) {
    const crews = codecs.map((name) =>
      crew(name, { module: 'codec', job: codePages, data: { codec: name, direction, text }, threads: 1 }),
    );
    report.table(`LZ4, ${direction} 4 KiB`, 'ns a page', inNanoseconds(await race(plan, await Promise.all(crews))));
  }
}
