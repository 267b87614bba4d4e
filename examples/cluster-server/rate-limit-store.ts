// A store for express-rate-limit that counts exactly, whichever process gets each request.
import type { ClientRateLimitInfo, Options, Store } from 'express-rate-limit';
import type { Namespace, SharedCache } from 'zsmalloc/cache';

interface Count {
  readonly hits: number;
  readonly resetAt: number;
}

export class SharedStore implements Store {
  readonly prefix: string;
  readonly #counts: Namespace<Count>;
  #windowMs: number = 0;

  /** Give each limiter a prefix of its own. */
  constructor(cache: SharedCache, prefix: string) {
    this.prefix = prefix;
    this.#counts = cache.namespace<Count>(prefix);
  }

  init({ windowMs }: Options): void {
    this.#windowMs = windowMs;
  }

  increment(key: string): ClientRateLimitInfo {
    const first: Count = { hits: 1, resetAt: Date.now() + this.#windowMs };
    let count = first;
    // The function runs again if another process counts meanwhile. The entry keeps the expiry of its first hit.
    this.#counts.update(key, (old) => (count = old ? { ...old, hits: old.hits + 1 } : first), {
      ttlMs: this.#windowMs,
    });
    return { totalHits: count.hits, resetTime: new Date(count.resetAt) };
  }

  decrement(key: string): void {
    this.#counts.update(key, (old) => old && { ...old, hits: Math.max(0, old.hits - 1) });
  }

  resetKey(key: string): void {
    this.#counts.delete(key);
  }
}
