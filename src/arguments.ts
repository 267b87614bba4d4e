/** Checks on what callers pass in. Each returns the value in the form that the layers below take. */
import { invalidArgument, show, ZsmallocError } from './errors.js';

/** Any view or buffer, from any realm. Only the bytes that a view covers are used. */
export type Bytes = ArrayBufferView | ArrayBufferLike;

export function toBytes(name: string, value: unknown): Uint8Array {
  // This test is only a shortcut. Arrays of other realms fail it, and so do detached ones, which look empty.
  return value instanceof Uint8Array && ArrayBuffer.isView(value) && value.length > 0 ? value : viewOf(name, value);
}

function viewOf(name: string, value: unknown): Uint8Array {
  try {
    if (ArrayBuffer.isView(value)) return new Uint8Array(value.buffer, value.byteOffset, value.byteLength);
    // DataView takes real buffers alone, where Uint8Array would also take a number or an array.
    return new Uint8Array(new DataView(value as ArrayBuffer).buffer);
  } catch (error) {
    if (error instanceof RangeError) throw error;
    throw invalidArgument(name, 'a typed array, a DataView or an ArrayBuffer that is not detached', value);
  }
}

export function toInteger(name: string, value: unknown, min: number, max: number): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max) return value;
  throw invalidArgument(name, `an integer from ${min} to ${max}`, value);
}

export function toChoice<T extends string>(name: string, value: unknown, choices: readonly T[]): T {
  if (choices.includes(value as T)) return value as T;
  throw invalidArgument(name, `one of ${choices.map(show).join(', ')}`, value);
}

/** Checks that `value` is an options object whose keys are all known. */
export function toOptions<K extends string>(value: unknown, known: readonly K[]): Partial<Record<K, unknown>> {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) {
    throw invalidArgument('options', 'an object', value);
  }
  for (const key of Object.keys(value)) {
    if (!known.includes(key as K)) {
      throw new ZsmallocError(
        'ERR_ZS_INVALID_ARGUMENT',
        `Unknown option ${show(key)}. The options are ${known.join(', ')}.`,
      );
    }
  }
  return value;
}

/** Only `undefined` asks for the default: `null` is a wrong type. */
export function orDefault(value: unknown, fallback: unknown): unknown {
  return value === undefined ? fallback : value;
}

export function toObjectSize(size: unknown, limit: number): number {
  if (typeof size === 'number' && (size | 0) === size && size > 0 && size <= limit) return size | 0;
  if (typeof size === 'number' && Number.isInteger(size) && size > 0) throw objectTooLarge(size, limit);
  throw invalidArgument("An object's size", `an integer from 1 to ${limit}`, size);
}

export function objectTooLarge(size: number, limit: number): ZsmallocError {
  return new ZsmallocError(
    'ERR_ZS_TOO_LARGE',
    `An object of ${size} bytes is larger than the limit, ${limit}. Raise maxObjectSize (up to 2,000 MiB), or split it.`,
  );
}

export function toOffset(offset: unknown): number {
  if (typeof offset === 'number' && (offset | 0) === offset && offset >= 0) return offset | 0;
  throw invalidArgument('offset', "an integer from 0 to the object's size", offset);
}

export function roundUp(value: number, unit: number): number {
  return Math.ceil(value / unit) * unit;
}

export function toFunction<T>(name: string, value: T): T {
  if (typeof value === 'function') return value;
  throw invalidArgument(name, 'a function', value);
}

/** Whether a value, such as the result of a user's callback, is a promise of any realm or library. */
export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | null | undefined)?.then === 'function';
}

/** An `AbortSignal`, spelled out so that the types need neither Node's nor the DOM's. */
export interface Signal {
  readonly aborted: boolean;
  readonly reason: unknown;
  addEventListener(type: 'abort', listener: () => void, options?: { once?: boolean }): void;
  removeEventListener(type: 'abort', listener: () => void): void;
}

/** Accepts a signal of any realm, or `undefined`. If the signal is aborted, this throws its reason. */
export function toSignal(value: unknown): Signal | undefined {
  const signal = value as Signal | undefined;
  if (signal === undefined) return undefined;
  const canListen = typeof signal?.addEventListener === 'function' && typeof signal.removeEventListener === 'function';
  if (!canListen || typeof signal.aborted !== 'boolean') throw invalidArgument('signal', 'an AbortSignal', value);
  if (signal.aborted) throw signal.reason;
  return signal;
}
