/** Starts or adopts the compactor's worker, and gives Node's workers and web workers one interface. */
import type { Endpoint } from 'comlink';
import { invalidArgument } from '../errors.js';
import { builtin } from '../platform/host.js';
import { nodeWorkerOptions } from './node-options.js';
import { nodeEndpoint } from './protocol.js';
import { WORKER_SOURCE } from './worker-source.js';

type NodeWorker = import('node:worker_threads').Worker;

let blobUrl: string | undefined;

export interface Thread {
  readonly endpoint: Endpoint;
  /** The worker, if it is one of Node's. */
  readonly nodeWorker: NodeWorker | undefined;
  /** Calls back if the worker fails or ends. A web worker that is terminated says nothing. */
  onEnd(listener: (cause?: unknown) => void): void;
  keepProcessAlive(keep: boolean): void;
  terminate(): Promise<void>;
}

/** The ways to start the worker here, best first. */
export function spawners(): (() => Thread)[] {
  const threads = builtin('worker_threads');
  if (threads !== undefined) return [() => adopt(new threads.Worker(WORKER_SOURCE, nodeWorkerOptions()))];
  return [
    // Bundlers recognize exactly this expression, and a strict CSP allows the worker that it starts.
    () => adopt(new Worker(new URL('../../workers/compactor.js', import.meta.url), { type: 'module' })),
    // This fallback is for tools that move this module and leave the worker's file behind, as Vite's development server
    // does.
    () => adopt(new Worker((blobUrl ??= URL.createObjectURL(new Blob([WORKER_SOURCE], { type: 'text/javascript' }))))),
  ];
}

export function adopt(worker: unknown): Thread {
  const has = (method: string): boolean => typeof (worker as Record<string, unknown> | null)?.[method] === 'function';
  if (has('terminate') && has('on') && has('unref')) return nodeThread(worker as NodeWorker);
  if (has('terminate') && has('addEventListener')) return webThread(worker as Worker);
  throw invalidArgument('worker', "a Worker that runs 'zsmalloc/compactor-worker'", worker);
}

function nodeThread(worker: NodeWorker): Thread {
  return {
    endpoint: nodeEndpoint(worker),
    nodeWorker: worker,
    onEnd(listener: (cause?: unknown) => void): void {
      worker.on('error', listener).on('exit', (): void => listener());
      if (worker.threadId === -1) listener();
    },
    keepProcessAlive: (keep: boolean): void => (keep ? worker.ref() : worker.unref()),
    async terminate(): Promise<void> {
      worker.ref();
      if (worker.threadId !== -1) await worker.terminate();
    },
  };
}

function webThread(worker: Worker): Thread {
  return {
    endpoint: worker,
    nodeWorker: undefined,
    onEnd: (listener: (cause?: unknown) => void): void => worker.addEventListener('error', listener),
    keepProcessAlive: (): void => {},
    terminate: async (): Promise<void> => worker.terminate(),
  };
}
