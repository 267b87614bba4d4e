/** Turns values into the text or bytes that a namespace stores or a channel carries, and back. */
import { toBytes } from '../arguments.js';
import { invalidArgument, printable, show, ZsmallocError } from '../errors.js';
import type { Codec } from './types.js';

type Stored = string | Uint8Array<ArrayBuffer>;

export interface Encoding<T> {
  /** Whether `decode` takes a string. */
  readonly isText: boolean;
  encode(value: T): unknown;
  decode(stored: Stored): T;
}

const same = <T>(stored: unknown): T => stored as T;

function toJson(value: unknown): string {
  // JSON would silently turn a promise into {}.
  if (value instanceof Promise) throw new TypeError('it is a promise');
  const text = JSON.stringify(value);
  if (text === undefined) throw new TypeError(`JSON has no form for ${show(value)}`);
  return text;
}

function toText(value: unknown): string {
  if (typeof value === 'string') return value;
  throw new TypeError(`it is ${show(value)}, and no string`);
}

function freezeDeeply<T>(root: T): T {
  for (const left: unknown[] = [root]; left.length > 0;) {
    const value = left.pop();
    if (typeof value === 'object' && value !== null)
      for (const inner of Object.values(Object.freeze(value))) left.push(inner);
  }
  return root;
}

/** Returns the encoding that an option names, twice. The second freezes JSON values, for those that callers share. */
export function toEncodings<T>(option: unknown): [own: Encoding<T>, shared: Encoding<T>] {
  if (option === undefined || option === 'json') {
    const decode = (text: Stored): T => JSON.parse(text as string) as T;
    return [
      { isText: true, encode: toJson, decode },
      { isText: true, encode: toJson, decode: (text) => freezeDeeply(decode(text)) },
    ];
  }
  const codec = option as Codec<T> | null;
  let encoding: Encoding<T>;
  if (option === 'string') encoding = { isText: true, encode: toText, decode: same };
  else if (option === 'bytes') encoding = { isText: false, encode: (value) => toBytes('It', value), decode: same };
  else if (typeof codec?.encode === 'function' && typeof codec.decode === 'function') {
    encoding = {
      isText: false,
      encode: (value) => codec.encode(value),
      decode: (bytes) => codec.decode(bytes as Uint8Array<ArrayBuffer>),
    };
  } else throw invalidArgument('encoding', "'json', 'string', 'bytes' or { encode, decode }", option);
  return [encoding, encoding];
}

/** `key` names the value in an error. A channel's message has none. */
export function encode<T>(encoding: Encoding<T>, key: string | undefined, value: T): Uint8Array | string {
  try {
    const encoded = encoding.encode(value);
    if (typeof encoded !== 'string') return toBytes('What encode returns, if no string,', encoded);
    if (encoded.isWellFormed()) return encoded;
    throw new TypeError('it has a lone surrogate');
  } catch (cause) {
    throw refusal(`${key === undefined ? 'The message' : `The value for key ${show(key)}`} cannot be encoded`, cause);
  }
}

export function decode<T>(encoding: Encoding<T>, key: string | undefined, stored: Stored): T {
  try {
    return encoding.decode(stored);
  } catch (cause) {
    if (key === undefined) throw refusal('The message cannot be decoded, so it was sent with another encoding', cause);
    throw refusal(`The value of key ${show(key)} cannot be decoded, so it was stored with another encoding`, cause);
  }
}

function refusal(what: string, cause: unknown): ZsmallocError {
  const why = typeof (cause as Error | null)?.message === 'string' ? (cause as Error).message : show(cause);
  return new ZsmallocError('ERR_ZS_INVALID_ARGUMENT', `${what}: ${printable(why.slice(0, 200))}`, { cause });
}
