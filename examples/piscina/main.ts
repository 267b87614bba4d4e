// A piscina pipeline that passes handles in place of documents. Every fifth task is aborted, which kills its thread.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Piscina } from 'piscina';
import { type Handle, Pool } from 'zsmalloc';
import type { Task } from './worker.js';

const pool = Pool.create({ capacity: 256 * 2 ** 20, maxObjectSize: 8 * 2 ** 20 });
const piscina = new Piscina<Task, Handle>({ filename: new URL('./worker.js', import.meta.url).href });

async function index(document: Uint8Array, signal: AbortSignal): Promise<string> {
  // On leaving, this frees the input, the result, and whatever an aborted worker had allocated.
  using scope = pool.openScope();
  const task: Task = { buffer: pool.buffer, scope: scope.id, input: scope.put(document) };
  return pool.readString(await piscina.run(task, { signal }));
}

/** Text files of 50 KB to 2 MB, from the folder that is named or else from `node_modules`. */
function* documents(folder: string = process.argv[2] ?? 'node_modules'): Generator<Buffer> {
  for (const entry of readdirSync(folder, { withFileTypes: true })) {
    if (entry.isDirectory()) yield* documents(join(folder, entry.name));
    const bytes = entry.isFile() && /\.(md|txt|json|d\.ts)$/.test(entry.name) && readFileSync(join(folder, entry.name));
    if (bytes && bytes.length >= 50_000 && bytes.length <= 2_000_000) yield bytes;
  }
}

const waiting = documents();
const counts = { started: 0, indexed: 0, aborted: 0 };

async function lane(): Promise<void> {
  for (let next = waiting.next(); !next.done && counts.started < 40; next = waiting.next()) {
    const abort = new AbortController();
    if (++counts.started % 5 === 0) setTimeout(() => abort.abort(), 2);
    try {
      await index(next.value, abort.signal);
      counts.indexed++;
    } catch (error) {
      if (!abort.signal.aborted) throw error;
      counts.aborted++;
    }
  }
}

await Promise.all(Array.from({ length: piscina.maxThreads }, lane));
await piscina.destroy();
console.log(`${counts.indexed} indexed, ${counts.aborted} aborted, ${pool.stats().objects} objects left.`);
