/** The code that runs in the compactor's worker. It checks the pool on a timer, and answers calls in between. */
import { expose } from 'comlink';
import { hasCode, ZsmallocError } from '../errors.js';
import type { Heap } from '../heap/heap.js';
import { lowWatermark, pagesFree } from '../heap/pages/page-allocator.js';
import { estimateFreeable } from '../heap/pages/zspages.js';
import { Header } from '../layout/words.js';
import { isLocator } from '../named/locator.js';
import { openDiscarder } from '../platform/discard.js';
import { builtin } from '../platform/host.js';
import { usesWebLocks } from '../platform/web-locks.js';
import { heapOf, Pool } from '../pool/pool.js';
import { enter, flushThreadCache } from '../pool/housekeeping.js';
import { compact } from '../maintenance/compact.js';
import type { Progress } from '../maintenance/moves.js';
import { isSliced, slice, wantsSlice } from '../maintenance/slices.js';
import { recover } from '../maintenance/recover.js';
import { nodeEndpoint, type WorkerSettings, type Service, type Started, toReply } from './protocol.js';
import { Releaser } from './releaser.js';
import type { CompactorStats } from './stats-types.js';

const SHORTEST_SLEEP_MS = 5;
const LONGEST_SLEEP_MS = 200;
/** A pass frees nothing if all that could move is mapped. The wait before the next then doubles, up to this long. */
const LONGEST_BACKOFF_MS = 2000;
/** In a browser, deaths are reported through the event loop, so this thread must not wait long for a lock. */
const BROWSER_LOCK_TIMEOUT_MS = 50;

class CompactorLoop {
  readonly pool: Pool;
  readonly releaser: Releaser | undefined;
  readonly #threshold: number;
  readonly #progress: Progress;
  #passes: number = 0;
  #longestHoldMs: number = 0;
  #sleepMs: number = SHORTEST_SLEEP_MS;
  #backoffMs: number = 0;
  #nextPassAt: number = 0;
  #nextProbeAt: number = 0;
  #lastUsed: number = 0;
  #freeAfterSlices: number = -1;
  #timer: ReturnType<typeof setTimeout>;

  constructor(buffer: SharedArrayBuffer, { threshold, releaseMemory, koffiPath }: WorkerSettings) {
    // Named memory keeps all of its pages, since a tmpfs that ran out later would kill the process with SIGBUS.
    const discarder = releaseMemory && !isLocator(buffer) ? openDiscarder(buffer, koffiPath) : undefined;
    this.pool = Pool.attach(buffer);
    this.#threshold = threshold;
    const onHold = (ms: number): void => void (this.#longestHoldMs = Math.max(this.#longestHoldMs, ms));
    this.#progress = { objectsMoved: 0, pagesFreed: 0, onHold };
    this.releaser = discarder && new Releaser(discarder, this.#progress);
    const heap = heapOf(this.pool);
    if (usesWebLocks()) heap.lockTimeoutMs = Math.min(heap.lockTimeoutMs, BROWSER_LOCK_TIMEOUT_MS);
    this.#timer = setTimeout((): void => this.#wake(), this.#sleepMs);
  }

  async compactNow(): Promise<number> {
    const deadline = performance.now() + heapOf(this.pool).settings.lockTimeoutMs;
    const before = this.#progress.pagesFreed;
    for (;;) {
      try {
        const heap = this.#recover();
        this.#pass(heap);
        this.releaser?.release(heap, Infinity);
        return this.#progress.pagesFreed - before;
      } catch (error) {
        if (!hasCode(error, 'ERR_ZS_LOCK_TIMEOUT') || performance.now() > deadline) throw error;
      }
      await new Promise((resolve): unknown => setTimeout(resolve, SHORTEST_SLEEP_MS));
    }
  }

  stats(): CompactorStats {
    const { objectsMoved, pagesFreed } = this.#progress;
    return {
      passes: this.#passes,
      objectsMoved,
      pagesFreed,
      bytesReleased: this.releaser?.bytesReleased ?? 0,
      longestLockHoldMs: this.#longestHoldMs,
    };
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.pool.detach();
  }

  /** Cleans up after dead threads, empties this thread's cache of what that freed, and returns the heap. */
  #recover(): Heap {
    const heap = enter(heapOf(this.pool));
    this.#nextProbeAt = performance.now() + LONGEST_SLEEP_MS / 2;
    recover(heap, false);
    return flushThreadCache(heap);
  }

  #pass(heap: Heap): number {
    this.#passes++;
    return compact(heap, this.#progress);
  }

  /**
   * Compacts in slices when the pool is short of pages. It starts before allocating threads would, and so spares them
   * the work.
   */
  #compactInSlices(heap: Heap): void {
    const free = pagesFree(heap);
    // If the count of free pages has not changed since the last slices, more would achieve nothing.
    if (free === this.#freeAfterSlices) return;
    const end = performance.now() + SHORTEST_SLEEP_MS;
    while (wantsSlice(heap, (3 * lowWatermark(heap)) / 4) && performance.now() < end) slice(heap, this.#progress);
    this.#freeAfterSlices = performance.now() < end || pagesFree(heap) === free ? pagesFree(heap) : -1;
  }

  #wake(): void {
    this.#sleepMs = Math.min(this.#sleepMs * 2, LONGEST_SLEEP_MS);
    try {
      const heap = performance.now() < this.#nextProbeAt ? enter(heapOf(this.pool)) : this.#recover();
      const freeable = estimateFreeable(heap);
      const start = performance.now();
      const used = heap.words[Header.PagesUsed];
      // A pool that is changing is watched closely, so that it does not grow far before a pass.
      if (used !== this.#lastUsed) this.#sleepMs = SHORTEST_SLEEP_MS;
      this.#lastUsed = used;
      if (freeable > 0 && freeable >= this.#threshold * used && start >= this.#nextPassAt) {
        const freed = this.#pass(heap);
        const end = performance.now();
        this.#backoffMs = freed > 0 ? 0 : Math.min(this.#backoffMs * 2 + LONGEST_SLEEP_MS, LONGEST_BACKOFF_MS);
        // Resting for as long as the pass took leaves at least half of a core to others.
        this.#nextPassAt = end + Math.max(this.#backoffMs, end - start);
      } else if (this.#threshold < 1 && isSliced(heap)) {
        this.#compactInSlices(heap);
      }
      this.releaser?.releaseIfDue(heap);
    } catch (error) {
      // The pool was destroyed. Ending the thread lets go of its buffer.
      if (hasCode(error, 'ERR_ZS_CLOSED')) return builtin('worker_threads') ? process.exit() : close();
      if (!hasCode(error, 'ERR_ZS_LOCK_TIMEOUT')) throw error;
    }
    this.#timer = setTimeout((): void => this.#wake(), this.#sleepMs);
  }
}

/** Makes this worker a compactor, for `startCompactor` to take control of. */
export function serveCompactor(): void {
  let loop: CompactorLoop | undefined;
  const started = (): CompactorLoop => {
    if (loop === undefined) throw new ZsmallocError('ERR_ZS_CLOSED', 'The compactor has not started. Start a new one.');
    return loop;
  };
  const service: Service = {
    start: (buffer, settings) =>
      toReply(async (): Promise<Started> => {
        loop = new CompactorLoop(buffer, settings);
        await loop.pool.ready;
        return { id: heapOf(loop.pool).id, releasesMemory: loop.releaser !== undefined };
      }),
    compactNow: () => toReply(() => started().compactNow()),
    stats: () => toReply(() => started().stats()),
    stop: () => toReply(() => started().stop()),
  };
  const port = builtin('worker_threads')?.parentPort;
  if (port) expose(service, nodeEndpoint(port));
  else if ('WorkerGlobalScope' in globalThis) expose(service);
  else
    throw new ZsmallocError(
      'ERR_ZS_UNSUPPORTED',
      'zsmalloc/compactor-worker runs only as a worker. Pass it to new Worker().',
    );
}
