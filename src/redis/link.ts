/** Keeps a near cache's tracker running: when one ends, it starts another, until it is closed. */
import { setTimeout as sleep } from 'node:timers/promises';
import { hasCode } from '../errors.js';
import { Tracker, type TrackerSettings } from './tracker.js';

const FIRST_RETRY_MS = 10;
/** The time limit of an attempt doubles after each failure, up to this, so that a slow handshake ends in the end. */
const LONGEST_ATTEMPT_MS = 10_000;

/** The longest time limit for connecting, which is also that of the first attempt. */
export function connectTimeoutMs(heartbeatMs: number): number {
  return Math.max(LONGEST_ATTEMPT_MS, 2 * heartbeatMs);
}

export class Link {
  /** The latest tracker, which may not have started yet, or may have ended. */
  tracker: Tracker;
  /** Whether it was closed, by `close` or because the cache was. */
  isClosed: boolean = false;
  readonly #settings: TrackerSettings;

  private constructor(settings: TrackerSettings) {
    this.#settings = settings;
    this.tracker = new Tracker(settings);
  }

  /** A failure of the first tracker goes to the caller. Later ones are tried again, silently. */
  static async open(settings: TrackerSettings): Promise<Link> {
    const link = new Link(settings);
    await link.tracker.start(connectTimeoutMs(settings.heartbeatMs));
    void link.#keepTracking();
    return link;
  }

  close(): void {
    this.isClosed = true;
    this.tracker.end();
  }

  async #keepTracking(): Promise<void> {
    const { client, copies, heartbeatMs } = this.#settings;
    for (let backoff = 1; !this.isClosed;) {
      await this.tracker.ended;
      // The random part keeps the sharers of a restarted server from all connecting at once.
      const pauseMs = Math.min(backoff * FIRST_RETRY_MS, heartbeatMs) * (0.5 + Math.random() / 2);
      await sleep(pauseMs, undefined, { ref: false });
      backoff *= 2;
      if (!copies.isOpen) this.close();
      if (this.isClosed || client.connectionId() === undefined) continue;
      try {
        this.tracker = new Tracker(this.#settings);
        this.tracker.unref();
        await this.tracker.start(Math.min(backoff * heartbeatMs, connectTimeoutMs(heartbeatMs)));
        backoff = 1;
      } catch (error) {
        if (hasCode(error, 'ERR_ZS_CLOSED')) this.close();
      }
    }
  }
}
