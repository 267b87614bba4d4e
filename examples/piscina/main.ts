// A piscina pool that passes handles instead of bytes. One task is aborted, which kills its thread.
import { Piscina } from 'piscina';
import { type Handle, Pool } from 'zsmalloc';
import type { Task } from './worker.js';

const pool = Pool.create({ capacity: 64 * 2 ** 20 });
const piscina = new Piscina<Task, Handle>({ filename: new URL('./worker.js', import.meta.url).href });
const { buffer } = pool;
const inputs = ['one', 'two', 'three'].map((word) => pool.put(Buffer.from(word)));

const signal = AbortSignal.timeout(500);
await piscina
  .run({ buffer, input: inputs[0], forever: true }, { signal })
  .catch(() => console.log('A task was aborted.'));

const outputs = await Promise.all(inputs.map((input) => piscina.run({ buffer, input, forever: false })));
console.log(outputs.map((output) => Buffer.from(pool.read(output)).toString()).join(' '));
await piscina.destroy();

// What the aborted task had allocated stays allocated. With no task running, `handles()` finds it.
const known = new Set([...inputs, ...outputs]);
for (const handle of pool.handles()) if (!known.has(handle)) pool.free(handle);
console.log(`${pool.stats().objects} objects are live.`);
