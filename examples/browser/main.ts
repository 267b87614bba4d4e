// A live map of a pool while web workers churn it. Start it with `npm run demo`.
import { Pool } from 'zsmalloc';
import { type Compactor, startCompactor } from 'zsmalloc/compactor';
import { PAGES, paintMap, showLegend } from './map.js';
import type { Start } from './worker.js';

const element = <T extends HTMLElement>(id: string): T => document.getElementById(id) as T;
const show = (id: string, text: string): void => void (element(id).textContent = text);
const inMiB = (bytes: number): string => `${(bytes / 2 ** 20).toFixed(1)} MiB`;
addEventListener('error', ({ message }) => show('status', message));

const pool = Pool.create({ capacity: PAGES * 4096 });
const shelf = new BigInt64Array(new SharedArrayBuffer(8 * 12_000));

function startWorker(): Promise<Worker> {
  const worker = new Worker(new URL('./worker.ts', import.meta.url), { type: 'module' });
  worker.postMessage({ buffer: pool.buffer, shelf } satisfies Start);
  return new Promise((resolve) => worker.addEventListener('message', () => resolve(worker)));
}

/** A button stays disabled while its action runs. */
function onClick(id: string, action: () => Promise<void>): void {
  const button = element<HTMLButtonElement>(id);
  button.disabled = false;
  button.addEventListener('click', async () => {
    button.disabled = true;
    await action();
    button.disabled = false;
  });
}

const workers = await Promise.all([startWorker(), startWorker(), startWorker()]);
let compactor: Compactor | undefined = await startCompactor(pool);
let killed = 0;
const RUNNING = 'The compactor moves objects whenever a tenth of the pages could be freed.';
show('status', RUNNING);

onClick('pause', async () => {
  await compactor?.stop();
  compactor = compactor ? undefined : await startCompactor(pool);
  show('pause', compactor ? 'Pause compaction' : 'Resume compaction');
  show(
    'status',
    compactor ? RUNNING : 'The compactor is paused. Holes stay until the pool is full, when malloc compacts.',
  );
});

onClick('kill', async () => {
  workers.shift()?.terminate();
  killed++;
  workers.push(await startWorker());
});

showLegend(element('legend'));
setInterval(() => {
  pool.recover();
  const { bytesStored, pagesUsed, pageSize, pagesCompacted, threads } = pool.stats();
  const unnoticed = threads - 1 - workers.length - (compactor ? 1 : 0);
  show('live', inMiB(bytesStored));
  show('used', inMiB(pagesUsed * pageSize));
  show('ratio', bytesStored > 0 ? ((pagesUsed * pageSize) / bytesStored).toFixed(2) : '–');
  show('compacted', pagesCompacted.toLocaleString('en-US'));
  show('deaths', `${killed} / ${Math.max(0, killed - Math.max(0, unnoticed))}`);
  paintMap(element('map'), pool);
}, 100);
