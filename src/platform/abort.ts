/** Listens for a signal's abort with one listener however many calls share the signal, since Node 20 warns above ten. */

interface Abortable {
  addEventListener(type: 'abort', listener: () => void): void;
  removeEventListener(type: 'abort', listener: () => void): void;
}

interface Subscription {
  readonly callbacks: Set<() => void>;
  readonly listener: () => void;
}

const subscriptions = new WeakMap<Abortable, Subscription>();

const nothing = (): void => {};

/** Calls back once when `signal`, which has not aborted yet, does. Returns a function that stops listening. */
export function onAbort(signal: Abortable | undefined, callback: () => void): () => void {
  if (signal === undefined) return nothing;
  const { callbacks, listener } = subscriptions.get(signal) ?? subscribe(signal);
  const stop = (): void => {
    if (!callbacks.delete(once) || callbacks.size > 0) return;
    subscriptions.delete(signal);
    signal.removeEventListener('abort', listener);
  };
  const once = (): void => {
    stop();
    callback();
  };
  callbacks.add(once);
  return stop;
}

function subscribe(signal: Abortable): Subscription {
  const callbacks = new Set<() => void>();
  const subscription = { callbacks, listener: (): void => callbacks.forEach((callback) => callback()) };
  signal.addEventListener('abort', subscription.listener);
  subscriptions.set(signal, subscription);
  return subscription;
}
