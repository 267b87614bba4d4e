/** How much memory holds the same objects. */
import { seeded } from '#internal/cli/random.js';
import { encodePage, Form } from '#internal/zram/page-codec.js';
import { type Handle, Pool } from 'zsmalloc';
import { startCompactor } from 'zsmalloc/compactor';
import { realFiles } from '../harness/corpus.js';
import { findNatives } from '../harness/native.js';
import type { Plan, Report, Row } from '../harness/results.js';
import { populate, thin } from '../jobs/population.js';

const RATIO = 'memory used / bytes stored';

function single(figures: Record<string, number>): Row[] {
  return Object.entries(figures).map(([name, figure]) => ({ name, samples: [figure] }));
}

function overhead(pool: Pool): number {
  const { pagesUsed, pageSize, bytesStored } = pool.stats();
  return (pagesUsed * pageSize) / bytesStored;
}

function reportCompaction(report: Report, title: string, pool: Pool): void {
  const before = overhead(pool);
  pool.compact();
  const of = report.table(title, RATIO, single({ 'before compaction': before, 'after compaction': overhead(pool) }));
  report.target(`${title}: ${RATIO}`, of('after compaction'), 'at most', 1.05);
}

/** The compressed sizes of real pages, repeated as often as it takes. */
function compressedSizes(count: number): number[] {
  const sizes: number[] = [];
  const page = new Uint8Array(4096);
  for (const file of realFiles()) {
    for (let start = 0; start < file.length && sizes.length < count; start += 4096) {
      page.fill(0).set(file.subarray(start, start + 4096));
      const { form, bytes } = encodePage(page, 4096, true);
      if (form !== Form.Same) sizes.push(bytes.length);
    }
    if (sizes.length === count) break;
  }
  return Array.from({ length: count }, (_, i) => sizes[i % sizes.length]);
}

export function zram(report: Report, plan: Plan): void {
  const sizes = compressedSizes(plan.quick ? 4000 : 400_000);
  const store = (chainSize: number, header: number): { pool: Pool; handles: Float64Array } => {
    const pool = Pool.create({ capacity: 2 ** 31, chainSize });
    // What would take a page to itself is kept raw, and Linux gives that no header.
    const kept = (size: number): number => (size + header < pool.hugeClassSize ? size + header : 4096);
    return { pool, handles: Float64Array.from(sizes, (size) => pool.malloc(kept(size))) };
  };
  const { pool, handles } = store(8, 0);
  const [ours, linux, short] = [pool, store(8, 8).pool, store(4, 0).pool].map(({ totalPages }) => totalPages);
  const { objects, metadataBytes } = pool.stats();
  report.table(
    'zram',
    'pages',
    single({ 'chain size 8': ours, "chain size 8, with Linux's 8-byte headers": linux, 'chain size 4': short }),
  );
  report.table(
    'zram, chain size 8',
    'figure',
    single({ [RATIO]: overhead(pool), 'metadata bytes for each object': metadataBytes / objects }),
  );
  report.target("zram: pages, × Linux's layout", ours / linux, 'below', 1);
  report.target('zram: pages, × chain size 4', ours / short, 'below', 1);
  report.target(
    'zram: metadata, × 16 bytes an object and 64 a page',
    metadataBytes / (16 * objects + 64 * ours),
    'at most',
    1,
  );
  thin(pool, handles, 0.75, seeded(1));
  reportCompaction(report, 'zram after 75% are freed', pool);
}

export function stagnation(report: Report, plan: Plan): void {
  const pool = Pool.create({ capacity: 2 ** 29 });
  populate(pool, plan.quick ? 6400 : 640_000, () => 600).forEach((handle, i) => i % 2 && pool.free(handle as Handle));
  reportCompaction(report, 'stagnation', pool);
}

/** Returns how far the resident memory grew, and the longest that one step took. */
function shiftSizes(pool: Pool, divisor: number): { peakMb: number; pauseMs: number } {
  const handles = new Float64Array(870_000).fill(1);
  const draw = seeded(1);
  const before = process.memoryUsage.rss();
  let [stored, objects, pauseMs] = [0, 0, 0];
  for (const [count, size] of [
    [700_000, 240],
    [170_000, 492],
  ]) {
    const bytes = new Uint8Array(size).fill(7);
    for (let i = 0; i < count / divisor; i++) {
      const start = performance.now();
      for (stored += size; stored > 1e8 / divisor;) {
        const victim = draw(objects);
        stored -= pool.sizeOf(handles[victim] as Handle);
        pool.free(handles[victim] as Handle);
        handles[victim] = handles[--objects];
      }
      handles[objects++] = pool.put(bytes);
      pauseMs = Math.max(pauseMs, performance.now() - start);
    }
  }
  // These pools give no memory back, so its peak is where it ends.
  return { peakMb: (process.memoryUsage.rss() - before) / 1e6, pauseMs };
}

export async function sizeShift(report: Report, plan: Plan): Promise<void> {
  const divisor = plan.quick ? 50 : 1;
  const [warmUp, roomy, tight] = [4e8, 4e8, 1.1e8].map((capacity) => Pool.create({ capacity: capacity / divisor }));
  shiftSizes(warmUp, 50);
  const compactor = await startCompactor(roomy);
  const runs = Object.entries({
    'zsmalloc, with the compactor': shiftSizes(roomy, divisor),
    'zsmalloc, capacity 110 MB, no compactor': shiftSizes(tight, divisor),
  });
  await compactor.stop();
  report.table('size shift: peak memory', 'MB', [
    ...runs.map(([name, { peakMb }]) => ({ name, samples: [peakMb] })),
    ...findNatives(report).map(({ name, run }) => ({ name, samples: [run('size-shift', 1, divisor) / 1e6] })),
  ]);
  report.table(
    'size shift: longest pause',
    'ms',
    runs.map(([name, { pauseMs }]) => ({ name, samples: [pauseMs] })),
  );
  reportCompaction(report, 'size shift', tight);
  // Until now, so that no collection of these shrinks the resident memory in between.
  for (const pool of [warmUp, roomy]) pool.destroy();
}
