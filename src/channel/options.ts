/** Checks the options of a channel and of its calls. */
import { orDefault, type Signal, toFunction, toInteger, toOptions, toSignal } from '../arguments.js';
import { invalidArgument } from '../errors.js';
import { MAX_CAPACITY, type Settings, toSettings } from '../extension/index.js';
import { type MessageEncoding, toMessageEncoding } from './messages.js';

const MAX_MESSAGE_BYTES = 64 * 2 ** 20;
const MAX_MESSAGES = 2 ** 28;
/** No more messages than this can be in flight. */
const MAX_CONCURRENCY = 2 ** 16;
const MAX_ATTEMPTS = 2 ** 28;
const OPTIONS = [
  'capacity',
  'maxMessages',
  'encoding',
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

export function signalOf(options: unknown): Signal | undefined {
  return options === undefined ? undefined : toSignal(toOptions(options, ['signal']).signal);
}

/** Takes `encoding`, which belongs to one `Channel` object, out of the options that describe the channel itself. */
export function splitEncoding(options: unknown): [encoding: MessageEncoding, rest: unknown] {
  if (typeof options !== 'object' || options === null || !('encoding' in options)) return [undefined, options];
  const { encoding, ...rest } = options;
  return [toMessageEncoding(encoding), rest];
}

export function attachEncodingOf(options: unknown): MessageEncoding {
  // `buffers.map(Channel.attach)` passes an index here.
  if (options === undefined || typeof options === 'number') return undefined;
  return toMessageEncoding(toOptions(options, ['encoding']).encoding);
}

export interface AttemptLimit {
  readonly maxAttempts: number;
  readonly onGiveUp: (message: unknown, error: unknown) => unknown;
}

function toAttemptLimit({
  maxAttempts,
  onGiveUp,
}: Partial<Record<keyof AttemptLimit, unknown>>): AttemptLimit | undefined {
  if (maxAttempts === undefined && onGiveUp === undefined) return undefined;
  return {
    maxAttempts: toInteger('maxAttempts, which goes with onGiveUp,', maxAttempts, 1, MAX_ATTEMPTS),
    onGiveUp: toFunction('onGiveUp, which goes with maxAttempts,', onGiveUp as AttemptLimit['onGiveUp']),
  };
}

export function attemptLimitOf(options: unknown): AttemptLimit | undefined {
  return options === undefined ? undefined : toAttemptLimit(toOptions(options, ['maxAttempts', 'onGiveUp']));
}

export function toConsumeSettings(given: unknown): {
  concurrency: number;
  limit: AttemptLimit | undefined;
  signal: Signal | undefined;
} {
  const options = toOptions(orDefault(given, {}), ['signal', 'concurrency', 'maxAttempts', 'onGiveUp']);
  return {
    concurrency: toInteger('concurrency', orDefault(options.concurrency, 1), 1, MAX_CONCURRENCY),
    limit: toAttemptLimit(options),
    signal: toSignal(options.signal),
  };
}
