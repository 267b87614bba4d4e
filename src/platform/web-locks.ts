/**
 * Proves a thread's death in browsers. Each thread holds a Web Lock for life and the others queue for it:
 * the browser grants it once the holder has really stopped, which may be long after `terminate()`.
 *
 * Threads can share memory and not share locks, as a page and its `<iframe credentialless>` do. A lock of the
 * other set is granted at once, so each set has a random id, and a thread queues only for those of its own.
 */
import { builtin, randomWord } from './host.js';

const PREFIX = 'zsmalloc';
const SET_PREFIX = `${PREFIX} set `;

let held: Promise<number> | undefined;
let channel: BroadcastChannel | undefined;

export function usesWebLocks(): boolean {
  return builtin('fs') === undefined && globalThis.navigator?.locks !== undefined;
}

/** Takes this thread's lock, once. Resolves to the id of its set of locks, or to 0 where the browser refuses. */
export function holdLifeLock(token: string): Promise<number> {
  const take = async (): Promise<number> => {
    await holdForLife(`${PREFIX} ${token}`, 'exclusive');
    // This is the control case. A mock of Web Locks that grants every request would make every thread look dead.
    const isHeld = await navigator.locks.request(`${PREFIX} ${token}`, { ifAvailable: true }, (lock) => lock === null);
    return isHeld ? navigator.locks.request(`${PREFIX} sets`, joinSet) : 0;
  };
  held ??= take().catch((): number => 0);
  return held;
}

/**
 * Returns the id of this set of Web Locks, and makes one if this is its first thread. The caller holds the `sets` lock.
 */
async function joinSet(): Promise<number> {
  const known = (await navigator.locks.query()).held?.find(({ name }) => name?.startsWith(SET_PREFIX))?.name;
  const id = Number(known?.slice(SET_PREFIX.length)) || randomWord() | 1;
  await holdForLife(`${SET_PREFIX}${id}`, 'shared');
  return id;
}

function holdForLife(name: string, mode: LockMode): Promise<void> {
  return new Promise((resolve: () => void, reject: (error: unknown) => void): void => {
    navigator.locks.request(name, { mode }, (): Promise<never> => new Promise(() => resolve())).catch(reject);
  });
}

/** Calls back when the thread with this token, which holds its lock already, is gone. */
export function onDeath(token: string, callback: () => void): void {
  // A request that fails proves nothing.
  navigator.locks.request(`${PREFIX} ${token}`, { mode: 'shared' }, callback).catch((): void => {});
}

/**
 * Tells the other threads that this one has joined a pool. From then on, it calls `onAnnouncement` when another does.
 */
export function announce(onAnnouncement: () => void): void {
  if (channel === undefined) {
    channel = new BroadcastChannel(PREFIX);
    channel.addEventListener('message', onAnnouncement);
  }
  channel.postMessage(null);
}
