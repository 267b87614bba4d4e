/** A timer that ends even under a user's fake timers, which may never be advanced. */

const TICK_MS = 100;

/** The timers that are running, each with the count of ticks by which it has surely run out. */
const running = new Map<() => void, number>();
let ticks = 0;
let isTicking = false;
let idleWord: Int32Array | undefined;

/** Calls back after `ms`, and returns a function that cancels this. */
export function after(ms: number, callback: () => void): () => void {
  const cancel = (): void => {
    clearTimeout(timer);
    running.delete(fire);
  };
  const fire = (): void => {
    if (!running.has(fire)) return;
    cancel();
    callback();
  };
  const timer = setTimeout(fire, ms);
  // The tick in progress may be nearly over, so it does not count.
  running.set(fire, ticks + 1 + Math.ceil(ms / TICK_MS));
  if (!isTicking) awaitTick();
  return cancel;
}

/**
 * Counts real time with `Atomics.waitAsync`, which fake timers leave alone. All timers share one short wait, because Node
 * keeps a task for each wait until its time is up, even if it was woken, and many such tasks stall the event loop.
 */
function awaitTick(): void {
  isTicking = running.size > 0 && typeof Atomics.waitAsync === 'function';
  if (!isTicking) return;
  idleWord ??= new Int32Array(new SharedArrayBuffer(4));
  void Promise.resolve(Atomics.waitAsync(idleWord, 0, 0, TICK_MS).value).then((): void => {
    ticks++;
    awaitTick();
    for (const [fire, due] of running) if (due <= ticks) fire();
  });
}
