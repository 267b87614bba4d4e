/** Parses and checks the command's flags, and holds the help text that describes them. */
import { parseArgs } from 'node:util';
import { show } from '../errors.js';

export const HELP: string = `zsmalloc: a compacting allocator that threads and processes share

Usage:
  zsmalloc list [--directory DIR] [--json]
  zsmalloc stats NAME [--directory DIR] [--json]
  zsmalloc remove NAME [--directory DIR] [--force]
  zsmalloc pack <dir> [--chain-size 4,8] [--threads N] [--free 0.5] [--json] [--html FILE]
  zsmalloc classes [--chain-size N] [--page-size N]
  zsmalloc stress [--threads N] [--processes N] [--seconds S] [--seed N] [--kill]
  zsmalloc --help | --version

list      Lists the memory that was opened by name: its kind, its bytes, and the processes that have it open.
stats     Shows a name's size classes, with a cache's or a channel's own figures, while its application runs.
remove    Removes a name, also one of another layout or a damaged one. It refuses one that is in use.
  --directory DIR     where the files lie (default /dev/shm)
  --json              print JSON
  --force             remove it although it is in use; those who have it open work on in it

pack      Repeats Linux's zram experiment on the files under <dir>, which it only reads. It cuts
          them into 4 KiB pages, compresses and stores those, verifies them, frees a share while
          the compactor runs, and verifies the rest. Symbolic links are not followed.
  --chain-size LIST   a run for each of these chain sizes, 4 to 16 (default 4,8)
  --threads N         worker threads, 1 to 256 (default: the cores, from 2 to 8)
  --free SHARE        the share of pages to free, 0 to 1 (default 0.5)
  --json              print only the figures, as JSON
  --html FILE         also write a report with pictures, as one file

classes   Lists the size classes.
  --chain-size N      the most pages in a zspage, 4 to 16 (default 8)
  --page-size N       4096, 8192, 16384, 32768 or 65536 (default 4096)

stress    Tests a pool, a channel and a cache on several threads, and checks every byte.
  --threads N         worker threads, 1 to 256 (default 4, or none with --processes)
  --processes N       processes that open the memory by name, 1 to 200 (Linux only)
  --seconds S         how long to run (default 10)
  --seed N            the seed of each thread's choices (default: random)
  --kill              keep killing the workers and the compactor

The exit status is 0 for success, 1 for a failure and 2 for wrong usage.`;

/** Wrong usage: exit status 2. */
export class UsageError extends Error {}

export interface Flags {
  readonly positionals: readonly string[];
  /** The text of a flag that takes a value. */
  text(name: string): string | undefined;
  has(name: string): boolean;
}

export function readFlags(args: string[], valued: readonly string[], switches: readonly string[], most: number): Flags {
  const options = Object.fromEntries(valued.map((name) => [name, { type: 'string' as const }]));
  // Parsing is not strict, so that each mistake can be reported in one line of our own.
  const { tokens, positionals } = parseArgs({ args, options, strict: false, tokens: true });
  const values = new Map<string, string | undefined>();
  for (const token of tokens) {
    if (token.kind !== 'option') continue;
    const { name, rawName, value } = token;
    if (!valued.includes(name) && !switches.includes(name)) throw new UsageError(`unknown flag ${show(rawName)}`);
    if (switches.includes(name) && value !== undefined) throw new UsageError(`${rawName} takes no value`);
    if (valued.includes(name) && (!value || (!token.inlineValue && value.startsWith('--')))) {
      throw new UsageError(`${rawName} needs a value`);
    }
    values.set(name, value);
  }
  if (positionals.length > most) throw new UsageError(`unexpected argument ${show(positionals[most])}`);
  return { positionals, text: (name) => values.get(name), has: (name) => values.has(name) };
}

export function toNumber(flag: string, text: string, min: number, max: number): number {
  if (/^(\d+\.?\d*|\.\d+)$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
  throw new UsageError(`--${flag} must be a number from ${min} to ${max}, not ${show(text)}`);
}

export function toWhole(flag: string, text: string, min: number, max: number): number {
  if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
  throw new UsageError(`--${flag} must be a whole number from ${min} to ${max}, not ${show(text)}`);
}
