import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import type { Plan, Report } from '../harness/results.js';

const NAMES = ['zsmalloc', 'zsmalloc/cache', 'lru-cache'];

/** The time of one `import`, each in a new process. */
export function loading(report: Report, plan: Plan): void {
  const cwd = fileURLToPath(new URL('../../..', import.meta.url));
  const rows = NAMES.map((name) => ({ name, samples: [] as number[] }));
  for (let round = 0; round < plan.rounds; round++) {
    for (const { name, samples } of rows) {
      const script = `const start = performance.now(); await import('${name}'); console.log(String(performance.now() - start));`;
      samples.push(Number(execFileSync(process.execPath, ['--input-type=module', '-e', script], { cwd })));
    }
  }
  const of = report.table('import', 'ms', rows);
  report.target('import of zsmalloc: × the time of lru-cache', of('zsmalloc') / of('lru-cache'), 'at most', 1.5);
}
