/**
 * Builds the options of the compactor's worker in Node. It inherits its parent's permissions, but no preload or loader.
 */

type WorkerOptions = import('node:worker_threads').WorkerOptions;

/** The flags that limit what a thread may do, or make an exception to such a limit. */
const LIMITS = /^--((experimental-)?permission(-audit)?|allow-(?!natives)[a-z-]+|no-addons|no-experimental-ffi)$/;
const TAKES_A_PATH = /^--allow-fs-(read|write)$/;

/** Splits as Node does: at spaces, unless they stand in double quotes, within which a backslash escapes. */
function splitNodeOptions(text: string): string[] {
  const unquote = (_: string, inner: string): string => inner.replace(/\\(.)/gs, '$1');
  const words = text.match(/(?:"(?:\\.|[^"\\])*"|[^ "])+/gs) ?? [];
  return words.map((word) => word.replace(/"((?:\\.|[^"\\])*)"/gs, unquote));
}

function limitsOfParent(): string[] {
  const args = [...splitNodeOptions(process.env.NODE_OPTIONS ?? ''), ...process.execArgv];
  const limits = args.flatMap((arg: string, i: number): string[] => {
    const name = arg.split('=')[0].replaceAll('_', '-');
    if (!LIMITS.test(name)) return [];
    return TAKES_A_PATH.test(name) && !arg.includes('=') ? [`${name}=${args[i + 1]}`] : [arg];
  });
  // The permission model may have been switched on elsewhere, as by a configuration file. The worker then gets no exception.
  if (process.permission === undefined || limits.some((flag) => flag.includes('permission'))) return limits;
  return [process.allowedNodeEnvironmentFlags.has('--permission') ? '--permission' : '--experimental-permission'];
}

export function nodeWorkerOptions(): WorkerOptions {
  // The worker's garbage is all short-lived, and would otherwise come to hold tens of megabytes.
  const options = { eval: true, execArgv: [], resourceLimits: { maxYoungGenerationSizeMb: 2 } };
  if (process.versions.bun || process.versions.deno) return options;
  return { ...options, execArgv: limitsOfParent(), env: { ...process.env, NODE_OPTIONS: '' } };
}
