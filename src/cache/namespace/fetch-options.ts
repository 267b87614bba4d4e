/** Checks the options that a namespace and its `fetch` share. */
import { orDefault, toFunction } from '../../arguments.js';
import { invalidArgument } from '../../errors.js';
import { toTtl } from '../table/options.js';

export const LOAD_OPTIONS = ['ttlMs', 'staleMs', 'onStaleError', 'timeoutMs'] as const;

export interface LoadSettings {
  readonly ttlMs: number;
  readonly staleMs: number;
  readonly onStaleError: ((error: unknown, key: string) => unknown) | undefined;
  /** It is `undefined` if nobody gave the option, and then `load` gets no second argument. */
  readonly timeoutMs: number | undefined;
}

/** The longest that a timer can wait, nearly 25 days. A longer `timeoutMs` is no limit. */
const LONGEST_TIMER_MS = 2 ** 31 - 2;

function toStaleMs(value: unknown): number {
  if (typeof value === 'number' && value >= 0) return value;
  throw invalidArgument('staleMs', 'a number of milliseconds from 0, or Infinity', value);
}

function toTimeoutMs(value: unknown): number | undefined {
  if (value === undefined) return undefined;
  if (typeof value === 'number' && value > 0) return value > LONGEST_TIMER_MS ? Infinity : value;
  throw invalidArgument('timeoutMs', 'a number of milliseconds above 0, or Infinity', value);
}

export function toLoadSettings(
  options: Partial<Record<(typeof LOAD_OPTIONS)[number], unknown>>,
  defaults: LoadSettings,
): LoadSettings {
  const onStaleError = orDefault(options.onStaleError, defaults.onStaleError) as LoadSettings['onStaleError'];
  if (onStaleError !== undefined) toFunction('onStaleError', onStaleError);
  return {
    ttlMs: toTtl(options.ttlMs, defaults.ttlMs),
    staleMs: toStaleMs(orDefault(options.staleMs, defaults.staleMs)),
    onStaleError,
    timeoutMs: toTimeoutMs(orDefault(options.timeoutMs, defaults.timeoutMs)),
  };
}
