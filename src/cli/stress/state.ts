/** Makes what a stress test works on: in buffers for threads alone, or by name where processes take part. */
import { SharedCache } from '../../cache/index.js';
import { Channel } from '../../channel/index.js';
import { Pool } from '../../index.js';
import { type DeliveryLog, MOST_MESSAGES } from './messages.js';
import { LONGEST } from './patterns.js';

/** The test's own records, which all workers share. */
export interface Records {
  readonly deliveries: DeliveryLog;
  /** Each element is a handle or 0. The worker that swaps a handle out owns its object. */
  readonly sharedHandles: BigInt64Array;
  /** See `Signal`. */
  readonly signals: Int32Array;
}

export interface SharedState extends Records {
  readonly pool: Pool;
  readonly cache: SharedCache;
  readonly channel: Channel;
  /** What a worker needs to find all this. */
  readonly address: Address;
  /** Ends the worker's use of it. */
  detach(): void;
}

/** Either the directory of named memory, or the buffers of the pool, the cache, the channel and the records. */
export type Address = string | readonly SharedArrayBuffer[];

const SHARED_HANDLES = 8000;
const SIGNAL_WORDS = 1024;
const RECORD_BYTES = 8 * SHARED_HANDLES + 4 * SIGNAL_WORDS + 4 + MOST_MESSAGES;

function recordsIn({ buffer, byteOffset }: Uint8Array): Records {
  const signals = new Int32Array(buffer, byteOffset + 8 * SHARED_HANDLES, SIGNAL_WORDS);
  const next = new Int32Array(buffer, signals.byteOffset + signals.byteLength, 1);
  const marks = new Uint8Array(buffer, next.byteOffset + 4, MOST_MESSAGES);
  return { sharedHandles: new BigInt64Array(buffer, byteOffset, SHARED_HANDLES), signals, deliveries: { next, marks } };
}

export function createState(workers: number, seed: number, directory: string | undefined): SharedState {
  // There are few thread slots, so that new workers often inherit a dead worker's.
  const maxThreads = 2 * workers + 6;
  const pool = { capacity: (56 + workers) * 2 ** 20, maxObjectSize: LONGEST, maxThreads };
  const policy = seed % 2 ? 'frequency' : 'lru';
  const cache = { capacity: 2 * 2 ** 20, maxEntries: 2500, maxThreads, dictionary: 'auto', policy } as const;
  const channel = { capacity: 2 ** 19, maxMessages: 200, maxThreads };
  if (directory === undefined) {
    const made = [
      Pool.create({ name: 'stress', ...pool }),
      SharedCache.create({ name: 'stress cache', ...cache }),
      Channel.create({ name: 'stress channel', ...channel }),
    ];
    return attachState([...made.map(({ buffer }) => buffer), new SharedArrayBuffer(RECORD_BYTES)]);
  }
  Pool.open('pool', { directory, ...pool }).detach();
  SharedCache.open('cache', { directory, ...cache }).detach();
  Channel.open('channel', { directory, ...channel }).detach();
  // The only object of a new pool has adjacent pages, so a mapping of it is the shared memory itself.
  using records = Pool.open('records', {
    directory,
    capacity: RECORD_BYTES + 4096,
    maxObjectSize: RECORD_BYTES,
    maxThreads,
  });
  records.calloc(RECORD_BYTES);
  return attachState(directory);
}

export function attachState(address: Address): SharedState {
  const isNamed = typeof address === 'string';
  const pool = isNamed ? Pool.open('pool', { directory: address }) : Pool.attach(address[0]);
  const cache = isNamed ? SharedCache.open('cache', { directory: address }) : SharedCache.attach(address[1]);
  const channel = isNamed ? Channel.open('channel', { directory: address }) : Channel.attach(address[2]);
  const holder = isNamed ? Pool.open('records', { directory: address }) : undefined;
  const bytes = holder?.map([...holder.handles()][0]) ?? new Uint8Array(address[3] as SharedArrayBuffer);
  const detach = (): void => [channel, cache, pool, holder].forEach((each) => each?.detach());
  return { pool, cache, channel, address, detach, ...recordsIn(bytes) };
}
