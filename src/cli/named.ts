/** `zsmalloc list`, `stats` and `remove`: the commands for memory that applications have opened by name. */
import { SharedCache } from '../cache/index.js';
import { Channel } from '../channel/index.js';
import { hasCode, printable, show } from '../errors.js';
import { formatClasses, Pool, type PoolStats } from '../index.js';
import { describeName, type Listing, listNames, noSuchName, removeName } from '../named/admin.js';
import { type Place, toDirectory, toPlace } from '../named/names.js';
import { type Flags, readFlags, UsageError } from './flags.js';
import { counted, grouped, inBytes, table } from './text.js';

function placeOf(command: string, flags: Flags): Place {
  const name = flags.positionals.at(0);
  if (name === undefined) throw new UsageError(`${command} needs a name`);
  try {
    return toPlace(name, flags.text('directory'));
  } catch (error) {
    throw hasCode(error, 'ERR_ZS_INVALID_ARGUMENT') ? new UsageError((error as Error).message) : error;
  }
}

const countProcesses = (count: number): string => counted(count, 'process', 'processes');

export function listCommand(args: string[]): void {
  const flags = readFlags(args, ['directory'], ['json'], 0);
  const directory = toDirectory(flags.text('directory'));
  const listings = listNames(directory);
  if (flags.has('json')) return console.log(JSON.stringify(listings, undefined, 2));
  if (listings.length === 0) return console.log(`There is no named memory in ${show(directory)}.`);
  const row = ({ name, kind, bytes, processes, problem }: Listing): string[] => [
    name,
    printable(problem === undefined ? kind : `${kind}: it ${problem}`),
    grouped(bytes),
    String(processes ?? '?'),
  ];
  console.log(table([['name', 'kind', 'bytes', 'processes'], ...listings.map(row)], 2));
}

interface Figures {
  readonly pool: PoolStats;
  readonly cache?: object;
  readonly channel?: object;
}

/** This thread attaches for a moment, as any other would, and is left out of the count of threads. */
function collectFigures({ name, directory }: Place, kind: string): Figures {
  const statsOf = (pool: Pool): PoolStats => {
    const stats = pool.stats();
    return { ...stats, threads: stats.threads - 1 };
  };
  if (kind === 'cache') {
    using cache = SharedCache.open(name, { directory });
    cache.recover();
    return { cache: cache.stats(), pool: statsOf(cache.pool) };
  }
  if (kind === 'channel') {
    using channel = Channel.open(name, { directory });
    channel.recover();
    const { size, pending, closed } = channel;
    return { channel: { size, pending, closed }, pool: statsOf(channel.pool) };
  }
  using pool = Pool.open(name, { directory });
  pool.recover();
  return { pool: statsOf(pool) };
}

/** A row for each number, with those of nested objects among them. */
function rowsOf(figures: object): string[][] {
  return Object.entries(figures).flatMap(([key, value]: [string, unknown]): string[][] =>
    typeof value === 'object'
      ? rowsOf(value ?? {})
      : [[key, typeof value === 'number' ? grouped(value) : String(value)]],
  );
}

export function statsCommand(args: string[]): void {
  const flags = readFlags(args, ['directory'], ['json'], 1);
  const place = placeOf('stats', flags);
  const listing = describeName(place);
  if (listing === undefined) throw noSuchName(place);
  const figures = collectFigures(place, listing.kind);
  if (flags.has('json')) return console.log(JSON.stringify({ ...listing, ...figures }, undefined, 2));
  const { classes, name, ...totals } = figures.pool;
  console.log(
    `${name}: a ${listing.kind} of ${inBytes(listing.bytes)}, open in ${countProcesses(listing.processes ?? 0)}\n`,
  );
  const own = figures.cache ?? figures.channel;
  if (own !== undefined) console.log(`${table(rowsOf(own), 1)}\n\nIts pool:\n`);
  console.log(`${table(rowsOf(totals), 1)}\n`);
  console.log(formatClasses({ ...figures.pool, classes: classes.filter(({ pagesUsed }) => pagesUsed > 0) }));
}

export function removeCommand(args: string[]): void {
  const flags = readFlags(args, ['directory'], ['force'], 1);
  const { listing, isRemoved } = removeName(placeOf('remove', flags), flags.has('force'));
  const users = countProcesses(listing.processes ?? 0);
  if (!isRemoved) throw new Error(`${listing.name} is in use by ${users}. Stop those first, or give --force.`);
  console.log(
    `Removed ${listing.name}.${listing.processes ? ` Its memory lasts while it is in use, now by ${users}. Processes that start later get separate memory.` : ''}`,
  );
}
