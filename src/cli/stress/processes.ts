/** Runs a stress test's task in a process of its own, and keeps the directory of the memory that such processes share. */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { DEFAULT_DIRECTORY } from '../../named/names.js';
import { churn, type ChurnTask } from './churn.js';

/** A directory that is removed when this process ends, also by Ctrl-C. */
export function createScratchDirectory(): string {
  if (process.platform !== 'linux') throw new Error('--processes needs Linux');
  const directory = mkdtempSync(`${DEFAULT_DIRECTORY}/zsmalloc-stress-`);
  process.once('exit', (): void => rmSync(directory, { recursive: true, force: true }));
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.once(signal, (): never => process.exit(1));
  return directory;
}

/** An abort kills the process with SIGKILL. The promise then rejects, as piscina's does, once the process is gone. */
export async function runInProcess(task: ChurnTask, signal: AbortSignal): Promise<void> {
  const child = fork(fileURLToPath(new URL('../../../workers/stress-process.js', import.meta.url)), [
    JSON.stringify(task),
  ]);
  let failure: unknown;
  child.on('message', (message: unknown): unknown => (failure = message));
  signal.addEventListener('abort', (): boolean => child.kill('SIGKILL'));
  const [status, killedBy] = await once(child, 'close');
  if (failure === undefined && signal.aborted && killedBy === 'SIGKILL') throw signal.reason;
  if (status !== 0) throw new Error(String(failure ?? `a process ended with ${killedBy ?? `status ${status}`}`));
}

/** The whole of such a process. It ends if its parent does. */
export async function serveTask(): Promise<void> {
  process.once('disconnect', (): never => process.exit(1));
  try {
    await churn(JSON.parse(process.argv[2]) as ChurnTask);
    process.exit();
  } catch (error) {
    process.send?.(error instanceof Error ? error.message : String(error), (): never => process.exit(1));
  }
}
