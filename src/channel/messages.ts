/** Converts between the values that a `Channel` object's user sends and receives, and the text or bytes in the pool. */
import { type Bytes, isThenable } from '../arguments.js';
import { decode, encode, type Encoding, toEncodings } from '../encodings/encodings.js';
import { invalidArgument } from '../errors.js';
import type { ThreadContext } from '../extension/index.js';
import { copyBytes, copyText } from './dequeue.js';
import type { Delivery, Queue } from './queue.js';
import { Tag } from './words.js';

/** A `Channel` object's encoding. With `undefined`, a message arrives as the kind that was sent. */
export type MessageEncoding = (Encoding<unknown> & { readonly lendsBytes: boolean }) | undefined;

export function toMessageEncoding(option: unknown): MessageEncoding {
  if (option === undefined) return undefined;
  const [own] = toEncodings<unknown>(option);
  return {
    isText: own.isText,
    lendsBytes: option === 'bytes',
    encode: (value) => own.encode(refuseUndefined(value)),
    decode: (stored) => refusePromise(refuseUndefined(own.decode(stored))),
  };
}

function refuseUndefined(value: unknown): unknown {
  if (value !== undefined) return value;
  throw invalidArgument('It', 'a value, since `undefined` from receive means the end', value);
}

/** A message would leave the channel before anybody knew whether an asynchronous `decode` had failed. */
function refusePromise(value: unknown): unknown {
  if (!isThenable(value)) return value;
  value.then(undefined, (): void => {});
  throw invalidArgument('It', 'a value and not a promise, since decode must be synchronous', value);
}

/** With no encoding it returns `value` unchecked. It may run code of the user's. */
export function encodeMessage(encoding: MessageEncoding, value: unknown): Bytes | string {
  return encoding === undefined ? (value as Bytes | string) : encode(encoding, undefined, value);
}

/** Whether a `consume` gets this message as lent bytes, and not as a value of its own. */
export function isLent(encoding: MessageEncoding, { tag }: Delivery): boolean {
  return encoding === undefined ? (tag & Tag.IsText) === 0 : encoding.lendsBytes;
}

/** Copies the message that `delivery` holds, in the form that `decodeMessage` takes. */
export function copyMessage(
  context: ThreadContext<Queue>,
  encoding: MessageEncoding,
  delivery: Delivery,
): string | Uint8Array<ArrayBuffer> {
  const isText = encoding === undefined ? (delivery.tag & Tag.IsText) !== 0 : encoding.isText;
  return isText ? context.call(copyText, delivery) : context.call(copyBytes, delivery);
}

/** It may run code of the user's, and throws `ERR_ZS_INVALID_ARGUMENT` if the message cannot be decoded. */
export function decodeMessage(encoding: MessageEncoding, copy: string | Uint8Array<ArrayBuffer>): unknown {
  return encoding === undefined ? copy : decode(encoding, undefined, copy);
}
