import { seeded } from '#internal/cli/random.js';
import { Piscina } from 'piscina';
import { type Handle, Pool } from 'zsmalloc';
import { realText } from '../harness/corpus.js';
import { crew, now } from '../harness/crew.js';
import { type Contender, inNanoseconds, inUnits, race } from '../harness/race.js';
import type { Plan, Report } from '../harness/results.js';
import { allocateMany, putLarge, type Task } from '../jobs/documents.js';

const create = (): Pool => Pool.create({ capacity: 2 ** 28, maxObjectSize: 2 ** 24 });

export async function large(report: Report, plan: Plan): Promise<void> {
  const ways = ['zsmalloc put and free', 'a bare set'] as const;
  const crews = ways.map((data) => crew(data, { module: 'documents', job: putLarge, data, threads: 1 }));
  const [ours, bare] = ways.map(
    report.table('1 MiB into shared memory', 'ns', inNanoseconds(await race(plan, await Promise.all(crews)))),
  );
  report.target('put of 1 MiB: × the time of a bare set', ours / bare, 'at most', 1.5);
  const rows = [50, 75, 90].map((percent) => ({
    name: `zsmalloc, ${percent}% full`,
    samples: [inPlace(percent, plan)],
  }));
  const of = report.table('churn of 50 KB to 2 MB in 256 MiB', '% that map with no copy', rows);
  report.target('half full: % of large objects that map with no copy', of(rows[0].name), 'at least', 99);
}

function inPlace(percent: number, plan: Plan): number {
  const pool = create();
  const draw = seeded(1);
  const live: Handle[] = [];
  const count = plan.quick ? 500 : 20_000;
  let [bytes, shared] = [0, 0];
  for (let i = 0; i < count; i++) {
    const size = 50_000 + draw(1_950_000);
    for (bytes += size; bytes > (pool.capacity * percent) / 100;) {
      const [handle] = live.splice(draw(live.length), 1);
      bytes -= pool.sizeOf(handle);
      pool.free(handle);
    }
    live.push(pool.malloc(size));
    if (pool.withMapped(live[live.length - 1], 'ro', (view) => view.buffer === pool.buffer)) shared++;
  }
  return (100 * shared) / count;
}

export async function scopes(report: Report, plan: Plan): Promise<void> {
  const ways = ['zsmalloc, in a scope', 'zsmalloc, malloc and free'] as const;
  const crews = ways.map((data) => crew(data, { module: 'documents', job: allocateMany, data, threads: 1 }));
  const rows = inNanoseconds(await race(plan, await Promise.all(crews)));
  const [scoped, plain] = ways.map(report.table('1,000 objects, allocated and then freed', 'ns for each', rows));
  report.target('a scoped allocation and its share of close: × a plain pair', scoped / plain, 'at most', 4);
}

type Trip = (piscina: Piscina<Task, unknown>, bytes: Uint8Array<ArrayBuffer>) => Promise<unknown>;

function contender(name: string, documents: readonly Uint8Array<ArrayBuffer>[], trip: Trip): Contender {
  const filename = new URL('../jobs/documents.js', import.meta.url).href;
  const piscina = new Piscina<Task, unknown>({ filename, minThreads: 2, maxThreads: 2 });
  return {
    name,
    async trial(ms: number): Promise<number> {
      const start = now();
      let done = 0;
      const lane = async (): Promise<void> => {
        while (now() < start + ms || done % documents.length !== 0)
          await trip(piscina, documents[done++ % documents.length]);
      };
      await Promise.all([lane(), lane()]);
      return (1000 * done) / (now() - start);
    },
    close: () => piscina.destroy(),
  };
}

export async function roundTrips(report: Report, plan: Plan): Promise<void> {
  const text = realText();
  const pool = create();
  const { buffer } = pool;
  const documents = Array.from({ length: 16 }, (_, i) => text.slice(0, 50_000 + i * 130_000));
  const echo = [
    contender('zsmalloc, in a scope', documents, async (piscina, bytes) => {
      using scope = pool.openScope();
      const result = await piscina.run({ echoes: true, buffer, scope: scope.id, input: scope.put(bytes) });
      return pool.withMapped(result as Handle, 'ro', (view) => view[0]);
    }),
    contender('piscina, copy', documents, (piscina, input) => piscina.run({ echoes: true, input })),
    contender('piscina, transfer of a copy', documents, (piscina, bytes) => {
      const input = bytes.slice();
      return piscina.run({ echoes: true, input, transfers: true }, { transferList: [input.buffer] as never });
    }),
  ];
  report.table(
    'a document of 50 KB to 2 MB to a worker, and one back',
    'trips a second',
    inUnits(await race(plan, echo)),
  );
  const input = [Uint8Array.from({ length: 2 ** 23 }, (_, i) => text[i % text.length])];
  const eight = (run: () => Promise<unknown>): Promise<unknown> => Promise.all(Array.from({ length: 8 }, run));
  const fanOut = [
    contender('zsmalloc, in a scope', input, async (piscina, bytes) => {
      using scope = pool.openScope();
      const handle = scope.put(bytes);
      await eight(() => piscina.run({ echoes: false, buffer, input: handle }));
    }),
    contender('piscina, copy', input, (piscina, bytes) => eight(() => piscina.run({ echoes: false, input: bytes }))),
  ];
  report.table('8 tasks read one input of 8 MiB', 'inputs a second', inUnits(await race(plan, fanOut)));
}
