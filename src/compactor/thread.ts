/** Node's workers and the web's, behind one face. */
import type { Endpoint } from 'comlink';
import { invalidArgument } from '../errors.js';
import { builtin } from '../platform/host.js';
import { nodeEndpoint } from './protocol.js';
import { WORKER_SOURCE } from './worker-source.js';

type NodeWorker = import('node:worker_threads').Worker;

export interface Thread {
  readonly endpoint: Endpoint;
  /** The worker, if it is one of Node's. */
  readonly nodeWorker: NodeWorker | undefined;
  /** Calls back if the worker fails or ends. A web worker that is terminated says nothing. */
  onEnd(listener: (cause?: unknown) => void): void;
  keepProcessAlive(keep: boolean): void;
  terminate(): Promise<void>;
}

export function spawn(): Thread {
  const threads = builtin('worker_threads');
  // The script needs none of the application's loaders and preloads.
  if (threads !== undefined) return adopt(new threads.Worker(WORKER_SOURCE, { eval: true, execArgv: [] }));
  // Bundlers for browsers look for just this expression. A CSP would refuse a script from a string.
  return adopt(new Worker(new URL('../../workers/compactor.js', import.meta.url), { type: 'module' }));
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
