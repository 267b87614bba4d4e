/**
 * Runs one scenario of `scenarios.js`, or one of its roles, in any runtime: `program.js SCENARIO DIRECTORY SEED SCALE`.
 * A scenario starts its roles as processes or workers of the same runtime, and prints "passed" at its end.
 */
import { isMainThread, parentPort, workerData } from 'node:worker_threads';
import { ROLES } from './roles.js';

if (!isMainThread) {
  await ROLES[workerData.role](workerData.data, (value) => parentPort.postMessage(value));
} else if (process.argv[2] === '--role') {
  await ROLES[process.argv[3]](JSON.parse(process.argv[4]), (value) => console.log(JSON.stringify(value)));
} else {
  const { SCENARIOS } = await import('./scenarios.js');
  const [name, directory, seed, scale] = process.argv.slice(2);
  await SCENARIOS[name]({ directory, seed: Number(seed), scale: Number(scale) });
  console.log('passed');
  process.exit();
}
