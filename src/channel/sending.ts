/** The three ways to send. */
import { type Bytes, type Signal, toBytes } from '../arguments.js';
import { show, ZsmallocError } from '../errors.js';
import { type Attempt, type Tenancy, WAIT } from '../kit/index.js';
import { now } from '../platform/clock.js';
import { sharedText } from '../platform/text.js';
import type { Queue } from './queue.js';
import { leaveTurn, type Parcel, send, Sent } from './send.js';
import { waitAsync, waitSync } from './waiting.js';
import { Tag } from './words.js';

/** A sender that has waited this long takes the turn. */
const OVERDUE_MS = 2;

function toParcel({ pool }: Queue, message: Bytes | string): Parcel {
  const isText = typeof message === 'string';
  const limit = pool.maxObjectSize;
  if (isText && message.length > limit) throw tooLarge(pool.name, message.length, limit);
  const bytes = isText
    ? sharedText().encode(message)
    : toBytes('A message that is not a string (see JSON.stringify)', message);
  if (bytes.length > limit) throw tooLarge(pool.name, bytes.length, limit);
  return { bytes, kind: isText ? Tag.IsText : 0, draft: 0, isOverdue: false, isStale: false };
}

function tooLarge(name: string, size: number, limit: number): ZsmallocError {
  return new ZsmallocError(
    'ERR_ZS_TOO_LARGE',
    `A message of ${size} bytes can never fit in channel ${show(name)}, whose limit is ${limit}: its capacity, and at most 64 MiB. Split it.`,
  );
}

function offer(tenancy: Tenancy<Queue>, parcel: Parcel): boolean {
  const sent = tenancy.call(send, parcel, Sent.Yes);
  if (sent !== Sent.Closed) return sent === Sent.Yes;
  throw new ZsmallocError('ERR_ZS_CLOSED', `Channel ${show(tenancy.pool.name)} is closed, and takes no more messages.`);
}

/** Its clock starts at its first attempt, and not while it stands in line. */
function offerAgain(tenancy: Tenancy<Queue>, parcel: Parcel): Attempt<void> {
  let start: number | undefined;
  return (isStale: boolean): void | typeof WAIT => {
    start ??= now();
    parcel.isStale = isStale;
    parcel.isOverdue ||= isStale || now() - start > OVERDUE_MS;
    try {
      return offer(tenancy, parcel) ? undefined : WAIT;
    } catch (error) {
      giveUp(tenancy, parcel);
      throw error;
    }
  };
}

function giveUp(tenancy: Tenancy<Queue>, { isOverdue }: Parcel): void {
  if (isOverdue) tenancy.settle(leaveTurn, undefined);
}

/** It does not pass this thread's pending sends. */
export function trySend(tenancy: Tenancy<Queue>, message: Bytes | string): boolean {
  const parcel = toParcel(tenancy.state, message);
  if (tenancy.state.sends.serve(false)) return offer(tenancy, parcel);
  tenancy.demandOpen();
  return false;
}

export function sendSync(tenancy: Tenancy<Queue>, message: Bytes | string, timeoutMs: number): void {
  const { sends, roomBell } = tenancy.state;
  const parcel = toParcel(tenancy.state, message);
  if (sends.isEmpty && offer(tenancy, parcel)) return;
  tenancy.demandOpen();
  const again = offerAgain(tenancy, parcel);
  try {
    waitSync(roomBell, (isStale) => (sends.serve(isStale) ? again(isStale) : WAIT), timeoutMs, 'room in the channel');
  } catch (error) {
    giveUp(tenancy, parcel);
    throw error;
  }
}

export function sendAsync(
  tenancy: Tenancy<Queue>,
  message: Bytes | string,
  signal: Signal | undefined,
): void | Promise<void> {
  const { sends, roomBell } = tenancy.state;
  const parcel = toParcel(tenancy.state, message);
  if (sends.isEmpty && offer(tenancy, parcel)) return undefined;
  tenancy.demandOpen();
  const waiting = waitAsync(tenancy, roomBell, sends, offerAgain(tenancy, parcel), signal, () =>
    giveUp(tenancy, parcel),
  );
  // The caller may change its bytes as soon as this returns.
  if (waiting !== undefined) parcel.bytes = new Uint8Array(parcel.bytes);
  return waiting;
}
