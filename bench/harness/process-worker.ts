/** A process of a `processCrew`. A message that is a number tells it to run its job until that time. */
import { type Assignment, type Chunk, now, type Shift } from './crew.js';

const { module, job, data, lane }: Assignment = JSON.parse(process.argv[2]);
const chunk: Chunk = await (await import(`../jobs/${module}.js`))[job](data, lane);

process.on('message', async (deadline: unknown): Promise<void> => {
  if (typeof deadline !== 'number') return;
  const start = now();
  let operations = 0;
  do operations += await chunk();
  while (now() < deadline);
  process.send?.({ start, end: now(), operations } satisfies Shift);
});
process.send?.('ready');
