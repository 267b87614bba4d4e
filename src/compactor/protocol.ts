/** The messages between a compactor and its worker. */
import type { Endpoint } from 'comlink';
import { ZsmallocError, type ZsmallocErrorCode } from '../errors.js';
import type { CompactorStats } from './stats-types.js';

/** A result or an error. Errors are sent as data, because comlink would drop their class and their code. */
export type Reply<T> = { value: T } | { code: ZsmallocErrorCode; message: string };

export interface WorkerSettings {
  readonly threshold: number;
  readonly releaseMemory: boolean;
  readonly koffiPath: string | undefined;
}

export interface Started {
  /** The id of the worker's thread in the pool. */
  readonly id: number;
  readonly releasesMemory: boolean;
}

export interface Service {
  start(buffer: SharedArrayBuffer, settings: WorkerSettings): Promise<Reply<Started>>;
  compactNow(): Promise<Reply<number>>;
  stats(): Promise<Reply<CompactorStats>>;
  stop(): Promise<Reply<void>>;
}

export async function toReply<T>(work: () => T | Promise<T>): Promise<Reply<T>> {
  try {
    return { value: await work() };
  } catch (error) {
    if (error instanceof ZsmallocError) return { code: error.code, message: error.message };
    throw error;
  }
}

export function fromReply<T>(reply: Reply<T>): T {
  if ('value' in reply) return reply.value;
  throw new ZsmallocError(reply.code, reply.message);
}

/** A `Worker` or a `MessagePort` of Node's. */
export interface NodePort {
  postMessage(message: unknown): void;
  on(event: 'message', listener: (data: unknown) => void): unknown;
}

/** Adapts one of Node's ports to the interface that comlink expects. */
export function nodeEndpoint(port: NodePort): Endpoint {
  const listeners = new Set<EventListener>();
  port.on('message', (data: unknown): void => {
    for (const listener of listeners) listener({ data } as MessageEvent);
  });
  return {
    postMessage: (message: unknown): void => port.postMessage(message),
    addEventListener: (_: string, listener: EventListener): void => void listeners.add(listener),
    removeEventListener: (_: string, listener: EventListener): void => void listeners.delete(listener),
  };
}
