/**
 * Runs one connection on which Redis tells of changed keys, from its start to its end, and says whether copies may be
 * read meanwhile.
 *
 * Every sharer has a tracker of its own, and relies on no other's. Take any write to Redis. If it came after tracking
 * began, this tracker hears of it and deletes the key. If it came before, the tracker has cleared the prefix since.
 * Either removes an older copy, and keeps an older read in flight from becoming one, whichever sharer sent that read.
 */
import { Buffer } from 'node:buffer';
import { clearInterval, clearTimeout, setInterval, setTimeout } from 'node:timers';
import { printable, ZsmallocError } from '../errors.js';
import { now } from '../platform/clock.js';
import type { Client, Subscriber } from './clients/types.js';
import type { Copies } from './copies.js';
import { askDatabase, askServerId, isRefusal } from './identity.js';

export interface TrackerSettings {
  readonly client: Client;
  readonly copies: Copies;
  readonly database: number;
  readonly prefix: string;
  readonly heartbeatMs: number;
}

/** Settles as `work` does, or rejects with `ERR_ZS_TIMEOUT` after `ms`. */
export function within<T>(ms: number, work: Promise<T>): Promise<T> {
  return new Promise((resolve, reject): void => {
    const giveUp = (): void => reject(new ZsmallocError('ERR_ZS_TIMEOUT', `Redis did not answer within ${ms} ms.`));
    const timer = setTimeout(giveUp, ms).unref();
    void work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

export class Tracker {
  /** The server that it tracks: see `askServerId`. */
  serverId: number = 0;
  /** Resolves when the tracker has ended, which is for good. */
  readonly ended: Promise<void>;
  readonly #settings: TrackerSettings;
  readonly #subscriber: Subscriber;
  readonly #clientConnection: unknown;
  #resolveEnded!: () => void;
  #state: 'starting' | 'tracking' | 'ended' = 'starting';
  #timer: ReturnType<typeof setInterval> | undefined;
  /**
   * When trust runs out, by `now()` and by `Date.now()`. The first clock stops while the machine is suspended, and the
   * second can be set back.
   */
  #trustedUntil: number = 0;
  #trustedUntilDate: number = 0;
  #lastBeat: number = 0;
  #ping: 'answered' | 'sent' | 'overdue' = 'answered';

  constructor(settings: TrackerSettings) {
    this.#settings = settings;
    this.ended = new Promise((resolve) => (this.#resolveEnded = resolve));
    this.#clientConnection = settings.client.connectionId();
    this.#subscriber = settings.client.newSubscriber(() => this.end());
  }

  /** Whether the user's client still has the connection that is known to reach this server and database. */
  get hasSameClient(): boolean {
    return this.#clientConnection !== undefined && this.#settings.client.connectionId() === this.#clientConnection;
  }

  /** Whether copies may be read, given `Date.now()`. It relies on no timer, since this thread may have been blocked. */
  isTrusted(date: number): boolean {
    return (
      this.#state === 'tracking' && date < this.#trustedUntilDate && now() < this.#trustedUntil && this.hasSameClient
    );
  }

  /** Connects, starts tracking and clears the prefix. If it fails, the tracker has ended. */
  async start(timeoutMs: number): Promise<void> {
    try {
      await within(timeoutMs, this.#subscribe());
      if (this.#state === 'ended') return;
      this.#settings.copies.clear();
    } catch (error) {
      this.end();
      throw error;
    }
    this.#state = 'tracking';
    this.unref();
    this.#lastBeat = now();
    this.#timer = setInterval(() => this.#beat(), this.#settings.heartbeatMs).unref();
  }

  /** Lets the process exit, even while the tracker is still connecting. */
  unref(): void {
    this.#subscriber.unref();
  }

  end(): void {
    if (this.#state === 'ended') return;
    this.#state = 'ended';
    clearInterval(this.#timer);
    this.#subscriber.destroy();
    this.#resolveEnded();
  }

  async #subscribe(): Promise<void> {
    const { client, prefix } = this.#settings;
    const subscriber = this.#subscriber;
    await subscriber.connect();
    await this.#identify();
    const wholePrefix = Buffer.concat([client.keyPrefix, Buffer.from(prefix)]);
    const id = String(await required('CLIENT ID', subscriber.send('client', 'id')));
    await required(
      'CLIENT TRACKING',
      subscriber.send('client', 'tracking', 'on', 'redirect', id, 'bcast', 'prefix', wholePrefix),
    );
    await required(
      'SUBSCRIBE',
      subscriber.subscribe((keys) => this.#invalidate(keys, wholePrefix.length)),
    );
    await required('PING', this.#sendPing());
  }

  /** After a failover, or behind a load balancer, the two connections may have reached different servers. */
  async #identify(): Promise<void> {
    const { client } = this.#settings;
    const [tracked, read, database] = await Promise.all([
      askServerId(this.#subscriber),
      askServerId(client),
      askDatabase(client),
    ]);
    if (tracked !== read || database !== this.#settings.database) {
      throw new ZsmallocError(
        'ERR_ZS_UNSUPPORTED',
        "A near cache's two connections must stay on one server and database. Give it an address that leads to one server.",
      );
    }
    this.serverId = tracked;
  }

  /** A key that is not UTF-8 has no copy. It decodes to some other key, whose removal costs one miss at most. */
  #invalidate(keys: Buffer[] | null, prefixBytes: number): void {
    const { copies } = this.#settings;
    try {
      if (keys === null) copies.clear();
      else for (const key of keys) copies.delete(key.toString('utf8', prefixBytes));
    } catch {
      // The cache is closed, or a lock timed out. A stale copy may be left, which the next tracker will clear.
      this.end();
    }
  }

  /**
   * The answer follows all that Redis had told when it got the ping. So trust is counted from the sending: an answer
   * may have waited for any time in the network, or for a blocked thread.
   */
  async #sendPing(): Promise<void> {
    const trustMs = 2 * this.#settings.heartbeatMs;
    const [until, untilDate] = [now() + trustMs, Date.now() + trustMs];
    this.#ping = 'sent';
    await this.#subscriber.send('ping');
    this.#ping = 'answered';
    this.#trustedUntil = until;
    this.#trustedUntilDate = untilDate;
  }

  #beat(): void {
    const wasBlocked = now() - this.#lastBeat > 1.25 * this.#settings.heartbeatMs;
    this.#lastBeat = now();
    if (!this.hasSameClient || !this.#settings.copies.isOpen) this.end();
    else if (this.#ping === 'answered') this.#sendPing().catch(() => this.end());
    // The answer may be waiting to be read. A new tracker would cost all sharers their copies, so allow one more beat.
    else if (this.#ping === 'sent' && wasBlocked) this.#ping = 'overdue';
    else this.end();
  }
}

async function required<T>(command: string, reply: Promise<T>): Promise<T> {
  try {
    return await reply;
  } catch (cause) {
    if (!isRefusal(cause)) throw cause;
    throw new ZsmallocError(
      'ERR_ZS_UNSUPPORTED',
      `The server refused ${command}: ${printable(cause.message.slice(0, 200))}. A near cache needs CLIENT TRACKING, as in ` +
        'Redis 6 or later and Valkey, and a user with +client|id +client|tracking +subscribe +ping &__redis__:invalidate.',
      { cause },
    );
  }
}
