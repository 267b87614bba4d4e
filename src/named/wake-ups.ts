/**
 * Sleeping and waking across processes, where `Atomics.wait` and `Atomics.notify` do not reach.
 *
 * A thread that blocks waits on the word itself, as a futex. A thread that must not block has its event loop watch the file
 * through inotify, and a waker writes an unused word of the file through its descriptor, which inotify reports. That needs
 * no helper thread, and none of libuv's. A wake-up that is lost costs only time, since every wait has a limit.
 */
import { Header } from '../layout/words.js';
import type { Waker } from '../platform/clock.js';
import { attempt, builtin } from '../platform/host.js';
import { fs, pathOfDescriptor } from './descriptors.js';
import { Errno, loadLibc } from './libc.js';

const FUTEX_WAIT = 0n;
const FUTEX_WAKE = 1n;
/** A thread stops watching once this many wake-ups in a row were meant for others. */
const MOST_IDLE_EVENTS = 64;
/** After the system has refused a watch, so many waits poll before it is asked again. */
const WAITS_UNTIL_RETRY = 64;
/** Bun drops an event that follows another within 2 ms. So after each event there, listeners look again after these pauses. */
const RECHECK_PAUSES_MS: readonly number[] = [1, 1, 2];

export class FileWaker implements Waker {
  readonly #address: bigint;
  /** It is `undefined` once closed, since its number may then be another file's. */
  #descriptor: number | undefined;
  readonly #listeners: Set<() => void> = new Set();
  #watcher: import('node:fs').FSWatcher | undefined;
  #recheck: NodeJS.Timeout | undefined;
  #idleEvents: number = 0;
  #waitsUntilRetry: number = 0;

  constructor(address: bigint, descriptor: number) {
    this.#address = address;
    this.#descriptor = descriptor;
  }

  get mayMissEvents(): boolean {
    return this.#watcher === undefined;
  }

  wait(byte: number, value: number, ms: number): boolean {
    const libc = loadLibc();
    const nanoseconds = Math.round(ms * 1e6);
    libc.scratch.setBigInt64(0, BigInt(Math.floor(nanoseconds / 1e9)), true);
    libc.scratch.setBigInt64(8, BigInt(nanoseconds % 1e9), true);
    const address = this.#address + BigInt(byte);
    const result = libc.syscall(libc.futexCall, address, FUTEX_WAIT, BigInt(value >>> 0), libc.scratchAddress);
    return libc.errno === Errno.TimedOut && result < 0;
  }

  wake(byte: number, count: number): void {
    const libc = loadLibc();
    libc.syscall(libc.futexCall, this.#address + BigInt(byte), FUTEX_WAKE, BigInt(Math.min(count, 2 ** 31 - 1)), 0n);
  }

  wakeListeners(): void {
    const libc = loadLibc();
    // Nobody reads the word, so a death before or after this write does no harm.
    if (this.#descriptor !== undefined)
      libc.pwrite(this.#descriptor, libc.scratchAddress, 4n, BigInt(4 * Header.WakeUp));
  }

  listen(listener: () => void): () => void {
    this.#idleEvents = 0;
    if (this.#watcher === undefined && this.#waitsUntilRetry-- <= 0) this.#watch();
    this.#listeners.add(listener);
    return (): void => void this.#listeners.delete(listener);
  }

  close(): void {
    this.#descriptor = undefined;
    this.#unwatch();
  }

  #watch(): void {
    const descriptor = this.#descriptor;
    if (descriptor === undefined) return;
    // A wait has a timer of its own, which keeps the process alive for just as long as it lasts.
    this.#watcher = attempt(() => fs().watch(pathOfDescriptor(descriptor), () => this.#hear()));
    this.#watcher?.unref();
    this.#watcher?.on('error', (): void => this.#unwatch());
    this.#waitsUntilRetry = this.#watcher === undefined ? WAITS_UNTIL_RETRY : 0;
  }

  #unwatch(): void {
    this.#watcher?.close();
    this.#watcher = undefined;
  }

  #hear(): void {
    // Deno forgets the `unref` once it has delivered an event, and would keep the process alive.
    if (process.versions.deno !== undefined) void Promise.resolve().then(() => this.#watcher?.unref());
    if (this.#listeners.size === 0 && ++this.#idleEvents >= MOST_IDLE_EVENTS) this.#unwatch();
    this.#callListeners(0);
  }

  #callListeners(rechecks: number): void {
    if (process.versions.bun !== undefined && rechecks < RECHECK_PAUSES_MS.length) {
      const timers = builtin('timers');
      timers?.clearTimeout(this.#recheck);
      this.#recheck = timers?.setTimeout(() => this.#callListeners(rechecks + 1), RECHECK_PAUSES_MS[rechecks]).unref();
    }
    // A listener may add another, which has just looked at its word and need not be called.
    for (const listener of Array.from(this.#listeners)) listener();
  }
}
