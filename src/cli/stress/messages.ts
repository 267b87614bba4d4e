/**
 * Sends and receives the stress test's messages. They are numbered, and a log counts how often each was handled. One that
 * was sent must be handled, and only a kill may have it handled twice.
 */
import type { Channel, Message } from '../../channel/index.js';
import type { Draw } from '../random.js';
import { makeValue, verifyValue } from './patterns.js';

export const MOST_MESSAGES: number = 2 ** 22;
const SENT = 128;

export interface DeliveryLog {
  /** The next message's number. */
  readonly next: Int32Array;
  /** For each message: `SENT` once the send has returned, plus the times that it was handled. */
  readonly marks: Uint8Array;
}

function recordDelivery({ marks }: DeliveryLog, message: Message): void {
  const bytes = message as Uint8Array;
  verifyValue(0, bytes);
  Atomics.add(marks, new DataView(bytes.buffer, bytes.byteOffset).getInt32(0), 1);
}

export function trySendNext(channel: Channel, { next, marks }: DeliveryLog): void {
  const number = Atomics.add(next, 0, 1);
  if (number < MOST_MESSAGES && channel.trySend(makeValue(0, number))) Atomics.add(marks, number, SENT);
}

/** Handles a few messages, and gives up after a moment if there are none. */
export async function consumeSome(channel: Channel, deliveries: DeliveryLog, draw: Draw): Promise<void> {
  const stop = new AbortController();
  const timer = setTimeout((): void => stop.abort(), 1);
  let left = draw(2 * channel.size + 1);
  const handle = (message: Message): void => {
    if (draw(200) === 0) throw stop;
    recordDelivery(deliveries, message);
    if (left-- === 0 || channel.size === 0) stop.abort();
  };
  await channel.consume(handle, { signal: stop.signal }).catch((error: unknown): void => {
    if (error !== stop && error !== stop.signal.reason) throw error;
  });
  clearTimeout(timer);
}

/** Receives the remaining messages, checks the log, and clears it for the next round. */
export function auditDeliveries(channel: Channel, deliveries: DeliveryLog, kills: number): void {
  channel.check();
  for (let message = channel.tryReceive(); message !== undefined; message = channel.tryReceive())
    recordDelivery(deliveries, message);
  const marks = deliveries.marks.subarray(0, deliveries.next[0]);
  if (marks.includes(SENT)) throw new Error(`message ${marks.indexOf(SENT)} was lost`);
  const repeats = marks.reduce((sum: number, mark: number): number => sum + Math.max(0, (mark % SENT) - 1), 0);
  if (repeats > kills) throw new Error(`${repeats} messages were handled again after ${kills} kills`);
  if (channel.pool.totalPages !== 0) throw new Error(`the empty channel keeps ${channel.pool.totalPages} pages`);
  marks.fill(0);
  deliveries.next[0] = 0;
}
