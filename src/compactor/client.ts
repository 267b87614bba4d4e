/// <reference lib="esnext.disposable" preserve="true" />
/** `startCompactor`, and the object through which the starting thread controls the compactor's worker. */
import { wrap } from 'comlink';
import { orDefault, toOptions } from '../arguments.js';
import { invalidArgument, printable, show, ZsmallocError } from '../errors.js';
import { after } from '../platform/timer.js';
import { findKoffi } from '../platform/ffi.js';
import { heapOf, type Pool } from '../pool/pool.js';
import type { ThreadTable } from '../sync/thread-table.js';
import { fromReply, type WorkerSettings, type Reply, type Service } from './protocol.js';
import type { CompactorStats } from './stats-types.js';
import { adopt, spawners, type Thread } from './worker-thread.js';

export interface CompactorOptions {
  /** The share of used pages that must be freeable for a pass to start, from 0 to 1. Default 0.1. */
  threshold?: number | undefined;
  /**
   * Gives free pages back to the operating system: after about a second of disuse, and at once in `compactNow()`. It works
   * on Linux, and Node before 26 needs the package `koffi` for it. Default `false`.
   */
  releaseMemory?: boolean | undefined;
  /** A Node or web `Worker` that runs `zsmalloc/compactor-worker`. `stop` terminates it. */
  worker?: { postMessage(message: unknown): void; terminate(): unknown } | undefined;
}

/** If its worker dies or the pool is destroyed, calls reject with `ERR_ZS_CLOSED`, and the pool goes on. */
export interface Compactor {
  /** Whether it gives memory back. `false` without `releaseMemory`, and on a platform with no means, such as a browser. */
  readonly releasesMemory: boolean;
  /** Runs a pass at once, and resolves to the pages freed. */
  compactNow(): Promise<number>;
  /** What it has done so far. */
  stats(): Promise<CompactorStats>;
  /** Waits for pending calls, and ends the worker. A second call does nothing. */
  stop(): Promise<void>;
  /** Stops it, for `await using`. */
  [Symbol.asyncDispose](): Promise<void>;
}

/** How often a pending call looks in the pool for its worker's death, which a browser does not announce. */
const POLL_MS = 100;

/** How long to wait for the worker's first reply. A worker that runs the wrong script never sends one. */
const START_TIMEOUT_MS = 30_000;

const inUse = new WeakSet<object>();

/** Makes calls to the worker. If the worker ends, every pending call is rejected. */
class Connection {
  readonly thread: Thread;
  readonly service: Service;
  /** The worker's id in the pool's thread table, once it has attached. */
  registration: { readonly threads: ThreadTable; readonly id: number } | undefined;
  readonly #name: string;
  readonly #pending = new Map<Promise<unknown>, (error: ZsmallocError) => void>();
  #cancelPoll: (() => void) | undefined;
  #ended: ZsmallocError | undefined;

  constructor(thread: Thread, name: string) {
    this.thread = thread;
    this.service = wrap<Service>(thread.endpoint);
    this.#name = name;
    thread.onEnd((cause?: unknown): void => this.end('has lost its worker', cause));
  }

  async call<T>(send: (service: Service) => Promise<Reply<T>>): Promise<T> {
    if (this.#ended !== undefined) throw this.#ended;
    let fail: (error: ZsmallocError) => void = (): void => {};
    const reply = new Promise<Reply<T>>((resolve, reject): void => {
      fail = reject;
      send(this.service).then(resolve, reject);
    });
    this.#pending.set(reply, fail);
    this.#watchWhilePending();
    try {
      return fromReply(await reply);
    } finally {
      this.#pending.delete(reply);
      this.#watchWhilePending();
    }
  }

  async settled(): Promise<void> {
    await Promise.allSettled(this.#pending.keys());
  }

  end(what: string, cause?: unknown): void {
    const reason = cause instanceof Error ? ` (${printable(cause.message)})` : '';
    const wayOut =
      this.registration === undefined
        ? "The worker must run 'zsmalloc/compactor-worker'."
        : 'Start a new one, unless the pool is destroyed.';
    const message = `The compactor of pool ${show(this.#name)} ${what}${reason}. ${wayOut}`;
    this.#ended ??= new ZsmallocError('ERR_ZS_CLOSED', message, cause === undefined ? undefined : { cause });
    this.registration = undefined;
    for (const fail of this.#pending.values()) fail(this.#ended);
  }

  #watchWhilePending(): void {
    const isPending = this.#pending.size > 0;
    this.thread.keepProcessAlive(isPending);
    this.#cancelPoll?.();
    if (!isPending || this.thread.nodeWorker !== undefined) return;
    this.#cancelPoll = after(POLL_MS, (): void => {
      if (this.registration?.threads.isGone(this.registration.id)) this.end('has lost its worker');
      else this.#watchWhilePending();
    });
  }
}

/**
 * Starts a worker thread that compacts `pool` whenever that is worth it, and cleans up after dead
 * threads. It needs nothing of this thread's event loop, and does not keep the process alive.
 */
export async function startCompactor(pool: Pool, options: CompactorOptions = {}): Promise<Compactor> {
  heapOf(pool);
  const given = toOptions(options, ['threshold', 'releaseMemory', 'worker']);
  const threshold = orDefault(given.threshold, 0.1);
  if (typeof threshold !== 'number' || !(threshold >= 0 && threshold <= 1)) {
    throw invalidArgument('threshold', 'a number from 0 to 1', threshold);
  }
  const releaseMemory = orDefault(given.releaseMemory, false);
  if (typeof releaseMemory !== 'boolean') throw invalidArgument('releaseMemory', 'true or false', releaseMemory);
  const settings: WorkerSettings = {
    threshold,
    releaseMemory,
    koffiPath: releaseMemory ? findKoffi() : undefined,
  };
  if (given.worker !== undefined) return connect(pool, adoptOnce(given.worker), settings);
  if (globalThis.process?.permission?.has('worker') === false) {
    throw new ZsmallocError('ERR_ZS_UNSUPPORTED', 'The compactor is a worker thread. Start Node with --allow-worker.');
  }
  const [best, fallback] = spawners();
  try {
    return await connect(pool, best(), settings);
  } catch (error) {
    // Only a worker that failed to start gives `ERR_ZS_CLOSED`. Any other code would come from the fallback too.
    if (fallback === undefined || (error instanceof ZsmallocError && error.code !== 'ERR_ZS_CLOSED')) throw error;
    return connect(pool, fallback(), settings);
  }
}

function adoptOnce(worker: unknown): Thread {
  const thread = adopt(worker);
  if (inUse.has(worker as object)) throw invalidArgument('worker', 'a Worker that serves no other compactor', worker);
  inUse.add(worker as object);
  return thread;
}

async function connect(pool: Pool, thread: Thread, settings: WorkerSettings): Promise<Compactor> {
  const connection = new Connection(thread, pool.name);
  const giveUp = (): void => connection.end(`got no answer in ${START_TIMEOUT_MS} ms from its worker`);
  const cancel = after(START_TIMEOUT_MS, giveUp);
  try {
    const { threads } = heapOf(pool);
    if (thread.nodeWorker !== undefined) pool.watch(thread.nodeWorker);
    const { id, releasesMemory } = await connection.call((service) => service.start(pool.buffer, settings));
    connection.registration = { threads, id };
    return toCompactor(connection, releasesMemory);
  } catch (error) {
    await thread.terminate();
    throw error;
  } finally {
    cancel();
  }
}

/**
 * This is a function of its own so that its closures do not capture the pool, which a stopped compactor would keep
 * alive.
 */
function toCompactor(connection: Connection, releasesMemory: boolean): Compactor {
  let stopped: Promise<void> | undefined;
  const stop = (): Promise<void> => (stopped ??= shutDown(connection));
  return {
    releasesMemory,
    compactNow: () => connection.call((service) => service.compactNow()),
    stats: () => connection.call((service) => service.stats()),
    stop,
    [Symbol.asyncDispose]: stop,
  };
}

async function shutDown(connection: Connection): Promise<void> {
  await connection.settled();
  // A worker that has died cannot detach, and the pool recovers from that as from any death.
  await connection.call((service) => service.stop()).catch((): void => {});
  connection.end('was stopped');
  await connection.thread.terminate();
}
