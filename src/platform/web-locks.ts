/**
 * Proof of death in browsers. Each thread holds a Web Lock for life and the others queue for it:
 * the browser grants it once the holder has really stopped, which may be long after `terminate()`.
 */
import { builtin } from './host.js';

const PREFIX = 'zsmalloc';

let held: Promise<boolean> | undefined;
let channel: BroadcastChannel | undefined;

export function usesWebLocks(): boolean {
  return builtin('fs') === undefined && globalThis.navigator?.locks !== undefined;
}

/** Takes this thread's lock, once. Resolves to false where the browser refuses it. */
export function holdLifeLock(token: string): Promise<boolean> {
  held ??= new Promise((resolve: (granted: boolean) => void): void => {
    navigator.locks
      .request(`${PREFIX} ${token}`, (): Promise<never> => {
        resolve(true);
        return new Promise((): void => {});
      })
      .catch((): void => resolve(false));
  });
  return held;
}

/** Calls back when the thread with this token, which holds its lock already, is gone. */
export function onDeath(token: string, callback: () => void): void {
  // A request that fails proves nothing.
  navigator.locks.request(`${PREFIX} ${token}`, { mode: 'shared' }, callback).catch((): void => {});
}

/** Tells the other threads that one has joined a pool, and hears the same from them from now on. */
export function announce(onAnnouncement: () => void): void {
  if (channel === undefined) {
    channel = new BroadcastChannel(PREFIX);
    channel.addEventListener('message', onAnnouncement);
  }
  channel.postMessage(null);
}
