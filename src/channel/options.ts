/** The types of a channel's options, and their validation. */
import { orDefault, toInteger, toOptions } from '../arguments.js';
import { invalidArgument } from '../errors.js';
import { MAX_CAPACITY, type PoolOptions, type Settings, toSettings } from '../extension/index.js';

/** A message arrives as the kind that was sent. */
export type Message = string | Uint8Array;

export interface ChannelOptions extends Omit<PoolOptions, 'capacity' | 'maxObjects' | 'maxObjectSize'> {
  /** Bytes of memory for the messages that wait or are being handled, rounded up to whole pages. Senders wait when it is used up. */
  capacity: number;
  /** The most messages that wait or are being handled. Default `capacity / 64`. */
  maxMessages?: number | undefined;
}

const MAX_MESSAGE_BYTES = 64 * 2 ** 20;
const MAX_MESSAGES = 2 ** 28;
const OPTIONS = [
  'capacity',
  'maxMessages',
  'name',
  'chainSize',
  'pageSize',
  'maxThreads',
  'maxMappings',
  'lockTimeoutMs',
];

export function toChannelSettings(given: unknown): { pool: Settings; maxMessages: number } {
  const { maxMessages: wanted, ...options } = toOptions(given, OPTIONS);
  const settings = toSettings(options);
  // A pool rounds its capacity down to whole pages, but a message as large as the channel's capacity must fit.
  const pages = Math.ceil((options.capacity as number) / settings.pageSize);
  const pool = { ...settings, capacity: Math.min(pages * settings.pageSize, MAX_CAPACITY) };
  const smallestSlots = pool.capacity / 32;
  const maxMessages = Math.min(
    smallestSlots,
    toInteger('maxMessages', orDefault(wanted, smallestSlots / 2), 1, MAX_MESSAGES),
  );
  // Drafts, and the slots in threads' caches, use up object numbers too.
  const maxObjects = Math.ceil(maxMessages * 1.25) + Math.min(smallestSlots, 2 ** 16);
  return { pool: { ...pool, maxObjects, maxObjectSize: Math.min(pool.capacity, MAX_MESSAGE_BYTES) }, maxMessages };
}

export function timeoutOf(options: unknown): number {
  const ms = options === undefined ? Infinity : orDefault(toOptions(options, ['timeoutMs']).timeoutMs, Infinity);
  if (typeof ms === 'number' && ms >= 0) return ms;
  throw invalidArgument('timeoutMs', 'a number of milliseconds from 0, or Infinity', ms);
}
