/** Lane 0 makes messages and lane 1 reads them. At most `WINDOW` are under way. */
import { type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import { type Handle, Pool } from 'zsmalloc';
import type { Chunk } from '../harness/crew.js';

export interface Channel {
  readonly way: 'zsmalloc handles in a ring' | 'postMessage, copy' | 'postMessage, transfer';
  readonly size: number;
  readonly buffer: SharedArrayBuffer;
  readonly counters: Int32Array;
  readonly ring: Float64Array;
}

export const WINDOW: number = 1024;
const BURST = 64;
const [SENT, RECEIVED] = [0, 32];

export function handOver({ way, size, buffer, counters, ring }: Channel, lane: number, port: MessagePort): Chunk {
  const pool = Pool.attach(buffer);
  const message = new Uint8Array(size).fill(7);
  const send = (number: number): void => {
    message[0] = number;
    if (way === 'zsmalloc handles in a ring') {
      ring[number % WINDOW] = pool.put(message);
    } else if (way === 'postMessage, copy') {
      port.postMessage(message);
    } else {
      const own = Buffer.allocUnsafeSlow(size);
      own.set(message);
      port.postMessage(own, [own.buffer]);
    }
  };
  const receive = (number: number): Uint8Array => {
    if (way !== 'zsmalloc handles in a ring') return receiveMessageOnPort(port)?.message;
    pool.readInto(ring[number % WINDOW] as Handle, message);
    pool.free(ring[number % WINDOW] as Handle);
    return message;
  };
  const produce = (): number => {
    const first = counters[SENT];
    if (first + BURST - Atomics.load(counters, RECEIVED) > WINDOW) return 0;
    for (let i = 0; i < BURST; i++) send(first + i);
    Atomics.add(counters, SENT, BURST);
    return 0;
  };
  const consume = (): number => {
    const first = counters[RECEIVED];
    if (first === Atomics.load(counters, SENT)) return 0;
    for (let i = 0; i < BURST; i++) {
      const bytes = receive(first + i);
      if (bytes[0] !== ((first + i) & 0xff) || bytes[size - 1] !== 7) throw new Error('a message was damaged');
    }
    Atomics.add(counters, RECEIVED, BURST);
    return BURST;
  };
  return lane === 0 ? produce : consume;
}
