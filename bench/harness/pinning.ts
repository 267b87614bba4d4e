/** Keeps one-thread contenders on the same core, where there is `taskset`. The cores of a shared machine differ. */
import { execFileSync } from 'node:child_process';
import { readFileSync, readlinkSync } from 'node:fs';

/** The last core that this process may use. */
function findCore(): string | undefined {
  try {
    execFileSync('taskset', ['--version'], { stdio: 'pipe' });
    return /^Cpus_allowed_list:.*?(\d+)$/m.exec(readFileSync('/proc/self/status', 'utf8'))?.[1];
  } catch {
    return undefined;
  }
}

export function pinThisThread(): void {
  const core = findCore();
  if (core === undefined) return;
  execFileSync('taskset', ['-p', '-c', core, readlinkSync('/proc/thread-self').split('/')[2]], { stdio: 'pipe' });
}

export function pinned(command: readonly string[]): string[] {
  const core = findCore();
  return core === undefined ? [...command] : ['taskset', '-c', core, ...command];
}
