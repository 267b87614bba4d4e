/** Lane 0 sends a run of messages and lane 1 reads them, each in the loop that a program would have. */
import { type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import { Channel } from 'zsmalloc/channel';
import type { Chunk } from '../harness/crew.js';

export type Way =
  | `Channel, ${'sendSync to consumeSync' | 'await send to for await'}`
  | `postMessage, ${'copy' | 'transfer' | '64 in one transfer' | 'copy, to a listener'}`;

export interface Route {
  readonly way: Way;
  readonly size: number;
  readonly buffer: SharedArrayBuffer;
  /** The messages sent through the port, and those received, which keep a fast sender within a window. */
  readonly counters: Int32Array;
}

const [SENT, RECEIVED] = [0, 32];
const BATCH = 64;
const ENOUGH = Symbol('enough');

function verify(bytes: Uint8Array | string | undefined, size: number): void {
  if (bytes?.length !== size || bytes[size - 1] !== 7) throw new Error('a message was damaged');
}

/** Both lanes run the same number of chunks, so neither is left waiting when the trial ends. */
export function handOver(route: Route, lane: number, port: MessagePort): Chunk {
  const count = BATCH * Math.ceil(Math.min(20_000, 2 ** 26 / route.size) / BATCH);
  const [send, receive] = route.way.startsWith('Channel') ? byChannel(route, count) : byPort(route, count, port);
  return async (): Promise<number> => (lane === 0 ? (await send(), 0) : (await receive(), count));
}

type Ends = [send: () => unknown, receive: () => unknown];

function byChannel({ way, size, buffer }: Route, count: number): Ends {
  const channel = Channel.attach(buffer);
  const message = new Uint8Array(size).fill(7);
  if (way === 'Channel, await send to for await') {
    return [
      async (): Promise<void> => {
        for (let i = 0; i < count; i++) await channel.send(message);
      },
      async (): Promise<void> => {
        let left = count;
        for await (const bytes of channel) if ((verify(bytes, size), --left === 0)) return;
      },
    ];
  }
  const send = (): void => {
    for (let i = 0; i < count; i++) channel.sendSync(message);
    channel.sendSync('end');
  };
  const handle = (bytes: Uint8Array | string): void => {
    if (typeof bytes === 'string') throw ENOUGH;
    verify(bytes, size);
  };
  const receive = (): void => {
    try {
      channel.consumeSync(handle);
    } catch (error) {
      if (error !== ENOUGH) throw error;
      channel.tryReceive();
    }
  };
  return [send, receive];
}

function byPort({ way, size, counters }: Route, count: number, port: MessagePort): Ends {
  const message = new Uint8Array(size).fill(7);
  const group = way === 'postMessage, 64 in one transfer' ? BATCH : 1;
  const burst = size > 2 ** 16 ? 1 : BATCH;
  const post = (): void => {
    if (way.includes('copy')) return port.postMessage(message);
    const own = Buffer.allocUnsafeSlow(size * group);
    for (let i = 0; i < group; i++) own.set(message, i * size);
    port.postMessage(own, [own.buffer]);
  };
  const send = (): void => {
    for (let done = 0; done < count; done += burst) {
      while (counters[SENT] - Atomics.load(counters, RECEIVED) >= 16 * burst);
      for (let i = 0; i < burst; i += group) post();
      Atomics.add(counters, SENT, burst);
    }
  };
  const poll = (): void => {
    for (let done = 0; done < count; done += burst) {
      while (counters[RECEIVED] === Atomics.load(counters, SENT));
      for (let i = 0; i < burst; i += group) {
        const bytes: Uint8Array = receiveMessageOnPort(port)?.message;
        for (let j = 0; j < group; j++) verify(group === 1 ? bytes : bytes.subarray(j * size, (j + 1) * size), size);
      }
      Atomics.add(counters, RECEIVED, burst);
    }
  };
  let heard = 0;
  let awaited = 0;
  let done = (): void => {};
  const onMessage = (bytes: Uint8Array): void => {
    verify(bytes, size);
    if (++heard % burst === 0) Atomics.add(counters, RECEIVED, burst);
    if (heard === awaited) done();
  };
  const listen = (): Promise<void> =>
    new Promise((resolve): void => {
      if (awaited === 0) port.on('message', onMessage);
      awaited += count;
      done = resolve;
      if (heard >= awaited) resolve();
    });
  return [send, way.endsWith('listener') ? listen : poll];
}

export interface Rally {
  readonly way: 'Channel, blocking' | 'Channel, with await' | 'postMessage';
  readonly buffers: readonly SharedArrayBuffer[];
}

export function roundTrip({ way, buffers }: Rally, lane: number, port: MessagePort): Chunk {
  const [out, back] = [Channel.attach(buffers[lane]), Channel.attach(buffers[1 - lane])];
  const message = new Uint8Array(100);
  const count = 1000;
  const byChannels = async (): Promise<void> => {
    for (let i = 0; i < 2 * count; i++) {
      if (way === 'Channel, blocking') void (i % 2 === lane ? out.sendSync(message) : back.receiveSync());
      else await (i % 2 === lane ? out.send(message) : back.receive());
    }
  };
  let left = 0;
  let done = (): void => {};
  // Lane 1 only echoes, for as long as it lives.
  port.on('message', (): void => (lane === 1 || --left > 0 ? port.postMessage(message) : done()));
  const byMessages = (): Promise<void> =>
    new Promise((resolve): void => {
      [left, done] = [count, resolve];
      if (lane === 0) port.postMessage(message);
      else resolve();
    });
  return async (): Promise<number> => (await (way === 'postMessage' ? byMessages() : byChannels()), lane * count);
}
