#!/usr/bin/env node
/** The `zsmalloc` command: picks the subcommand, and turns errors into messages and exit statuses. */
import { readFileSync } from 'node:fs';
import { printable, show } from '../errors.js';
import { warn } from './text.js';
import { HELP, UsageError } from './flags.js';

/** Each subcommand is loaded on demand, so that `--help` does not wait for piscina to load. */
const COMMANDS = new Map<string, () => Promise<(args: string[]) => void | Promise<void>>>([
  ['pack', async () => (await import('./pack/command.js')).packCommand],
  ['classes', async () => (await import('./classes.js')).classesCommand],
  ['list', async () => (await import('./named.js')).listCommand],
  ['stats', async () => (await import('./named.js')).statsCommand],
  ['remove', async () => (await import('./named.js')).removeCommand],
  ['stress', async () => (await import('./stress/command.js')).stressCommand],
]);

function version(): string {
  return (JSON.parse(readFileSync(new URL('../../../package.json', import.meta.url), 'utf8')) as { version: string })
    .version;
}

async function main(args: string[]): Promise<void> {
  const [name, ...rest] = args;
  const flags = args.includes('--') ? args.slice(0, args.indexOf('--')) : args;
  if (name === 'help' || flags.includes('--help') || flags.includes('-h')) return console.log(HELP);
  if (name === '--version') return console.log(version());
  if (name === undefined) throw new UsageError('name a command: list, stats, remove, pack, classes or stress');
  const command = await COMMANDS.get(name)?.();
  if (command === undefined) throw new UsageError(`unknown command ${show(name)}`);
  await command(rest);
}

// When a reader such as `head` closes the pipe, the command exits quietly.
process.stdout.on('error', (error: NodeJS.ErrnoException): void => {
  if (error.code !== 'EPIPE') throw error;
  process.exit();
});

try {
  await main(process.argv.slice(2));
} catch (error) {
  const message = printable(error instanceof Error ? error.message : String(error));
  warn(error instanceof UsageError ? `${message} (see zsmalloc --help)` : message);
  process.exitCode = error instanceof UsageError ? 2 : 1;
}
