/** Attaches this thread to a pool and detaches it. All of a thread's `Pool`s on one memory share one attachment. */
import { headerOf, readPlan } from '../layout/header.js';
import { guard, requestRecovery } from '../heap/call-guard.js';
import { Heap } from '../heap/heap.js';
import { close } from '../heap/access/mappings.js';
import { closeScopesOf } from '../heap/scopes/lifecycle.js';
import { Alert, Header, Thread } from '../layout/words.js';
import { needsLivenessId } from '../platform/death-proof.js';
import { Phase, ThreadTable } from '../sync/thread-table.js';
import { exchangeDeathNotices } from '../sync/death-notices.js';
import { leaveThreadSlot, takeThreadSlot } from '../sync/thread-slots.js';
import { repair } from '../maintenance/repair.js';
import { type Connection, connectionOf, connectToLocator } from '../named/connection.js';
import { isLocator } from '../named/locator.js';
import { closedError, disconnect, enter, flushThreadCache, isDestroyed, releaseIfDestroyed } from './housekeeping.js';

export interface Attachment {
  /**
   * The last detach clears this to let go of the buffer, since a `WeakRef` keeps the attachment until the current task
   * ends.
   */
  heap: Heap | undefined;
  /** The number of `Pool`s that have not been detached. */
  users: number;
  readonly ready: Promise<void>;
  /** Only named memory has this. It keeps the attachment alive until the last detach. */
  readonly connection: Connection | undefined;
}

/**
 * This thread's attachments by pool id. They are held weakly, so that a buffer lives only as long as its users keep it.
 */
const attachments = new Map<number, WeakRef<Attachment>[]>();
/**
 * Keeps an attachment, with its mappings and caches, alive for as long as the user holds the buffer or any view of it.
 */
const keptByBuffer = new WeakMap<ArrayBufferLike, Attachment>();
const collected = new FinalizationRegistry<number>(forgetClosed);

/** The header of the memory that a `buffer` holds or, for named memory, leads to. */
export function findHeader(buffer: unknown): Int32Array {
  return isLocator(buffer) ? connectToLocator(buffer).header : headerOf(buffer);
}

/** Undoes `findHeader` after a failure, so that named memory does not count this thread as a user. */
export function abandonHeader(header: Int32Array): void {
  if (keptByBuffer.get(header.buffer)?.heap === undefined) connectionOf(header.buffer)?.close();
}

export function attach(buffer: unknown): Attachment {
  const header = findHeader(buffer);
  try {
    return attachTo(header);
  } catch (error) {
    abandonHeader(header);
    throw error;
  }
}

function attachTo(header: Int32Array): Attachment {
  const known = attachments.get(header[Header.IdLow])?.find((weak) => sharesMemory(weak.deref()?.heap, header));
  const attachment = known?.deref() ?? join(header);
  const heap = attachment.heap as Heap;
  if (isDestroyed(heap)) throw closedError(heap.name, 'destroyed');
  keptByBuffer.set(header.buffer, attachment);
  attachment.users++;
  return attachment;
}

/**
 * Whether `header` lies in the same memory as `heap`. Each `postMessage` makes a new object for the same memory, while
 * a copy of a buffer has the same pool id in other memory. So this writes through one and reads through the other.
 */
function sharesMemory(heap: Heap | undefined, header: Int32Array): boolean {
  if (heap === undefined) return false;
  if (heap.buffer === header.buffer) return true;
  if (heap.hasLeft || heap.buffer.byteLength !== header.buffer.byteLength) return false;
  const at = heap.threads.record(heap.threadSlot) + Thread.Echo;
  const echo = new Int32Array(header.buffer, at * 4, 1);
  const sent = ~Atomics.load(echo, 0);
  Atomics.store(heap.words, at, sent);
  return Atomics.load(echo, 0) === sent;
}

function join(header: Int32Array): Attachment {
  const plan = readPlan(header);
  const { settings, layout } = plan;
  if (header[Header.Alert] & Alert.Destroyed) throw closedError(settings.name, 'destroyed');
  const connection = connectionOf(header.buffer);
  const words = new Int32Array(header.buffer, 0, layout.words);
  const threads = new ThreadTable(words, layout.threads, settings.maxThreads, connection);
  // If anything below throws, the next attach of this thread finds the thread slot again.
  const registration = takeThreadSlot(threads, settings);
  const heap = new Heap(plan, threads, registration, repair);
  heap.lacksLivenessId = Number(connection === undefined && needsLivenessId());
  const attachment: Attachment = { heap, users: 0, ready: exchangeDeathNotices(threads, heap.id), connection };
  if (registration.inherited) inherit(heap);
  if (connection !== undefined) releaseDestroyedMemories();
  const id = header[Header.IdLow];
  collected.register(attachment, id);
  forgetClosed(id);
  attachments.set(id, [...(attachments.get(id) ?? []), new WeakRef(attachment)]);
  return attachment;
}

/**
 * Cleans up what the previous holder of this thread slot left. That looks just like what an interrupted call of this
 * thread would leave, so the same recovery handles it.
 */
function inherit(heap: Heap): void {
  requestRecovery(heap);
  try {
    enter(heap);
  } catch (error) {
    leaveThreadSlot(heap.threads, heap.threadSlot, Phase.Dead);
    throw error;
  }
}

/** Detaches one `Pool`. The last also gives back the thread's pins, scopes, caches and thread slot. */
export function detach(attachment: Attachment): void {
  const heap = attachment.heap as Heap;
  if (attachment.users > 1) {
    attachment.users--;
    return;
  }
  const mappings = heap.mappings.all();
  let phase = Phase.Dead as Phase.Dead | Phase.Vacant;
  // This is outside the `try`, because the user must hear of a failure to write a mapping's private copy back.
  for (const mapping of mappings) close(heap, mapping);
  try {
    // A destroyed pool has nothing to give back to, and `enter` would let go of its memory before the views are saved.
    if (!isDestroyed(heap)) {
      guard(heap, closeOwnScopes, enter(heap), undefined);
      if (flushThreadCache(enter(heap)).unfinished === 0) phase = Phase.Vacant;
    }
  } catch {
    // A lock timed out, or the pool has just been destroyed. The thread slot is left as `Dead`, so another thread finishes the
    // work.
  }
  if (!heap.hasLeft) leaveThreadSlot(heap.threads, heap.threadSlot, phase);
  heap.hasLeft = true;
  attachment.heap = undefined;
  if (attachment.connection !== undefined)
    disconnect(
      heap,
      attachment.connection,
      mappings.map(({ view }) => view),
    );
}

/** A thread that opens name after name, which others destroy, would otherwise keep all their memory. */
function releaseDestroyedMemories(): void {
  for (const weak of [...attachments.values()].flat()) {
    const heap = weak.deref()?.heap;
    if (heap !== undefined) releaseIfDestroyed(heap);
  }
}

function closeOwnScopes(heap: Heap): void {
  closeScopesOf(heap, [heap.threadSlot], false);
}

function forgetClosed(id: number): void {
  const open = attachments.get(id)?.filter((weak) => weak.deref()?.heap !== undefined) ?? [];
  if (open.length > 0) attachments.set(id, open);
  else attachments.delete(id);
}
