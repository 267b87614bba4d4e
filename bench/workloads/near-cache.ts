/** A near cache beside Redis alone, and beside the client-side cache of the package `redis`. */
import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { createClient, type RedisClientType } from 'redis';
import { SharedCache } from 'zsmalloc/cache';
import { nearCache } from 'zsmalloc/redis';
import { inScratchFolder, realText, slicesOf } from '../harness/corpus.js';
import { type Contender, inNanoseconds, race } from '../harness/race.js';
import { startRedis } from '../harness/redis-server.js';
import type { Plan, Report } from '../harness/results.js';
import type { ReaderSettings } from '../jobs/near-cache-reader.js';

const MiB = 2 ** 20;
const PREFIX = 'user:';
const HOT_KEYS = Array.from({ length: 1000 }, (_, i) => String(i));
const PROCESSES = 4;

const HITS = 'a hit among 1,000 records of 400 bytes, parsed';
const NEAR = 'SharedCache through nearCache';
const LOCAL = `${NEAR}, localEntries`;
const ALONE = 'SharedCache with no Redis';
const CLIENT_CACHE = "redis's clientSideCache";
const GET = 'Redis GET';

/** JSON records of about 400 bytes, most of which is real text. */
function recordsOf(count: number): string[] {
  return slicesOf(realText(), 300, count).map((text, id) =>
    JSON.stringify({ id, email: `user${id}@example.com`, seen: 1_700_000_000_000 + id, about: text.toString() }),
  );
}

/** Each lane awaits one read after another, as a request's handler does. */
function reader(name: string, read: (key: string) => unknown, lanes: number = 1): Contender {
  let next = 0;
  return {
    name,
    async trial(ms: number): Promise<number> {
      const [first, start] = [next, performance.now()];
      const lane = async (): Promise<void> => {
        do for (let i = 0; i < 16; i++) await read(HOT_KEYS[next++ % HOT_KEYS.length]);
        while (performance.now() - start < ms);
      };
      await Promise.all(Array.from({ length: lanes }, lane));
      return (1000 * (next - first)) / (performance.now() - start);
    },
  };
}

async function warmed(name: string, read: (key: string) => unknown): Promise<Contender> {
  await Promise.all(HOT_KEYS.map((key) => read(key)));
  return reader(name, read);
}

function cacheAlone(records: readonly string[]): Contender {
  const cache = SharedCache.create({ maxMemory: 16 * MiB });
  for (const key of HOT_KEYS) cache.set(PREFIX + key, records[Number(key)]);
  const users = cache.namespace(PREFIX);
  return reader(ALONE, (key) => users.get(key));
}

async function compareHits(
  report: Report,
  plan: Plan,
  url: string,
  redis: RedisClientType,
  alone: Contender,
): Promise<void> {
  const caching = await createClient({ url, RESP: 3, clientSideCache: {} }).connect();
  const cache = SharedCache.create({ maxMemory: 16 * MiB });
  const options = { prefix: PREFIX };
  await using objects = await nearCache(cache, redis, options);
  await using localObjects = await nearCache(cache, redis, { ...options, localEntries: HOT_KEYS.length });
  await using strings = await nearCache(cache, redis, { ...options, encoding: 'string' });
  await using localStrings = await nearCache(cache, redis, {
    ...options,
    encoding: 'string',
    localEntries: HOT_KEYS.length,
  });
  const parse = (text: string | null): unknown => JSON.parse(text as string);
  const timed = async (title: string, contenders: Contender[]): Promise<(name: string) => number> =>
    report.table(title, 'ns', inNanoseconds(await race(plan, contenders)));

  const json = await timed(HITS, [
    await warmed(NEAR, (key) => objects.get(key)),
    await warmed(LOCAL, (key) => localObjects.get(key)),
    alone,
    await warmed(CLIENT_CACHE, (key) => caching.get(PREFIX + key).then(parse)),
    reader(GET, (key) => redis.get(PREFIX + key).then(parse)),
    reader(`${GET}, 64 in flight`, (key) => redis.get(PREFIX + key).then(parse), 64),
  ]);
  const text = await timed('the same, as strings', [
    await warmed(NEAR, (key) => strings.get(key)),
    await warmed(LOCAL, (key) => localStrings.get(key)),
    await warmed(CLIENT_CACHE, (key) => caching.get(PREFIX + key)),
    reader(GET, (key) => redis.get(PREFIX + key)),
  ]);
  await redis.mSet(
    HOT_KEYS.map((key): [string, string] => [
      `short:${key}`,
      JSON.stringify({ id: Number(key), email: `user${key}@example.com`, seen: 1_700_000_000_000 }),
    ]),
  );
  await using shortObjects = await nearCache(cache, redis, { prefix: 'short:' });
  const short = await timed('records of 60 bytes, parsed', [
    await warmed(NEAR, (key) => shortObjects.get(key)),
    await warmed(CLIENT_CACHE, (key) => caching.get(`short:${key}`).then(parse)),
    reader(GET, (key) => redis.get(`short:${key}`).then(parse)),
  ]);
  for (const [what, ratio] of Object.entries({
    'with localEntries': json(GET) / json(LOCAL),
    '60 bytes, parsed': short(GET) / short(NEAR),
    '400 bytes, as a string': text(GET) / text(NEAR),
    '400 bytes, parsed': json(GET) / json(NEAR),
  }))
    report.target(`a near cache's hit, ${what}: × the speed of a Redis GET`, ratio, 'at least', 20);

  let misses = 0;
  await timed('a miss, of an absent key', [
    reader(NEAR, () => strings.get(`absent ${misses++}`)),
    reader(GET, () => redis.get(`${PREFIX}absent ${misses++}`)),
  ]);
  await caching.close();
}

function replyOf(child: ChildProcess): Promise<number> {
  return new Promise((resolve, reject) =>
    child.once('message', resolve).once('exit', () => reject(new Error('a reading process failed'))),
  );
}

/** Lets all processes read all keys at once. Returns the growth of their heaps in all, and how many `GET`s they sent. */
async function readEverywhere(
  redis: RedisClientType,
  settings: ReaderSettings,
): Promise<{ bytes: number; gets: number }> {
  const program = new URL('../jobs/near-cache-reader.js', import.meta.url);
  const children = Array.from({ length: PROCESSES }, () =>
    fork(program, [JSON.stringify(settings)], { execArgv: ['--expose-gc'] }),
  );
  const exits = children.map((child) => once(child, 'exit'));
  try {
    await Promise.all(children.map(replyOf));
    await redis.configResetStat();
    const growths = await Promise.all(children.map((child) => (child.send('go'), replyOf(child))));
    const gets = Number(/cmdstat_get:calls=(\d+)/.exec(await redis.info('commandstats'))?.[1]);
    return { bytes: growths.reduce((sum, bytes) => sum + bytes), gets };
  } finally {
    for (const child of children) child.kill();
    await Promise.all(exits);
  }
}

async function compareMemory(report: Report, redis: RedisClientType, settings: ReaderSettings): Promise<void> {
  const { count, directory } = settings;
  // Named memory is allocated whole, so all of it counts. This is about the least that holds every key.
  const maxMemory = Math.max(8 * MiB, 560 * count);
  const cache = SharedCache.open('near', { directory, maxMemory, maxEntries: Math.ceil(1.05 * count) });
  const near = await readEverywhere(redis, { ...settings, name: 'near' });
  const { entries } = cache.stats();
  cache.destroy();
  if (entries !== count) throw new Error(`the cache holds ${entries} of ${count} keys`);
  const own = await readEverywhere(redis, settings);
  const of = report.table('memory of four processes that each read 50,000 records', 'MiB', [
    { name: NEAR, samples: [(near.bytes + maxMemory) / MiB] },
    { name: CLIENT_CACHE, samples: [own.bytes / MiB] },
  ]);
  report.table('what they ask of Redis', 'GETs for each key', [
    { name: NEAR, samples: [near.gets / count] },
    { name: CLIENT_CACHE, samples: [own.gets / count] },
  ]);
  report.target("a near cache of four processes: × the memory of redis's own", of(NEAR) / of(CLIENT_CACHE), 'below', 1);
}

async function compareAll(
  report: Report,
  plan: Plan,
  records: string[],
  url: string,
  directory: string,
): Promise<void> {
  const redis: RedisClientType = await createClient({ url }).connect();
  await redis.mSet(records.map((record, id): [string, string] => [PREFIX + id, record]));
  await compareHits(report, plan, url, redis, cacheAlone(records));
  if (process.platform === 'linux')
    await compareMemory(report, redis, { url, directory, prefix: PREFIX, count: records.length });
  else report.notes.push('The memory of four processes was skipped: only on Linux can they share a cache.');
  await redis.close();
}

export function nearCaches(report: Report, plan: Plan): Promise<void> {
  const records = recordsOf(plan.quick ? HOT_KEYS.length : 50_000);
  return inScratchFolder(async (folder): Promise<void> => {
    const server = await startRedis(folder);
    if (server !== undefined) {
      await compareAll(report, plan, records, `redis://127.0.0.1:${server.port}`, folder).finally(server.stop);
    } else {
      report.notes.push('The near cache and its peers were skipped: redis-server is not installed.');
      report.table(HITS, 'ns', inNanoseconds(await race(plan, [cacheAlone(records)])));
    }
  });
}
