/** Cleans up after threads that died, or threw, in the middle of an operation on the channel. */
import { Generation } from '../extension/index.js';
import { isRequeued, requeue } from './in-flight.js';
import type { Queue } from './queue.js';
import { InFlight, Cell, Control, Holder } from './words.js';

const SCAN_EVERY_MS = 100;
/** A scan is also due after this many calls, in case a test has stopped the clock. */
const SCAN_EVERY_CALLS = 2 ** 16;

/** Runs when a thread takes `lock` from a holder that died or threw. */
export function repairQueue(queue: Queue, lock: number): void {
  if (lock === Control.SendLock) repairTail(queue);
  else repairSlots(queue);
}

/** Frees the object of a send that had published it and had not yet committed. */
function repairTail(queue: Queue): void {
  const { words } = queue;
  const tail = words[Control.Tail];
  const cell = queue.cell(tail);
  if (words[Control.Publishing] !== tail)
    queue.objects.free(words[cell + Cell.Object], words[cell + Cell.Tag] & Generation.Mask);
  words[Control.Publishing] = tail;
}

/** Completes a take or a finish that was cut short after its commit, and counts the slots again. */
function repairSlots(queue: Queue): void {
  const { words } = queue;
  let inFlight = 0;
  let requeued = 0;
  for (let slot: number = Control.FirstInFlight; slot < queue.inFlightEnd; slot += InFlight.Words) {
    const object = words[slot + InFlight.Object];
    if (object === 0) continue;
    const head = words[Control.Head];
    if (
      head !== words[Control.SeenTail] &&
      words[slot + InFlight.Sequence] === head &&
      words[queue.cell(head) + Cell.Object] === object
    ) {
      words[Control.Head] = head + 1;
    }
    if (queue.objects.isLive(object, words[slot + InFlight.Tag] & Generation.Mask)) inFlight++;
    else words[slot + InFlight.Object] = 0;
    if (isRequeued(queue, slot)) requeued++;
  }
  words[Control.InFlightCount] = inFlight;
  words[Control.Requeued] = requeued;
  words[Control.Finished] = words[Control.Head] - inFlight;
}

/** Frees the locks, the messages, the senders' turn and the memory that dead threads hold. The caller holds no lock. */
export function scanForDead(queue: Queue): void {
  const { words, locks, peers } = queue;
  queue.scannedAt = Date.now();
  queue.callsSinceScan = 0;
  locks.repairIfAbandoned(Control.SendLock);
  locks.repairIfAbandoned(Control.ReceiveLock);
  const turn = Atomics.load(words, Control.Turn);
  if (turn !== 0 && peers.isGone(turn)) Atomics.compareExchange(words, Control.Turn, turn, 0);
  if (words[Control.InFlightCount] === words[Control.Requeued]) return;
  // Asking the system whether a thread lives is slow, so do it with no lock held. A thread that is gone stays gone.
  const holders = new Set<number>();
  for (let slot: number = Control.FirstInFlight; slot < queue.inFlightEnd; slot += InFlight.Words) {
    const holder = words[slot + InFlight.Holder];
    if (words[slot + InFlight.Object] !== 0 && (holder & Holder.Requeued) === 0) holders.add(holder);
  }
  const gone = [...holders].filter((holder) => peers.isGone(holder));
  if (gone.length === 0 && !holders.has(peers.id)) return;
  if (locks.hold(Control.ReceiveLock, requeueLost, gone)) queue.notEmpty.notify();
  // The dead threads' pins would keep the messages' memory from being freed.
  if (gone.length > 0) peers.recover();
}

/** Requeues what the threads in `gone` held, and what this thread lost to an exception. Returns whether any waits. */
function requeueLost(queue: Queue, gone: readonly number[]): boolean {
  const { words } = queue;
  const active = new Set([...queue.deliveries].map(({ slot }) => slot));
  for (let slot: number = Control.FirstInFlight; slot < queue.inFlightEnd; slot += InFlight.Words) {
    const holder = words[slot + InFlight.Holder];
    const isLost = holder === queue.peers.id ? !active.has(slot) : gone.includes(holder);
    if (!isLost || words[slot + InFlight.Object] === 0) continue;
    // If this thread dies between the mark and the requeueing, the next scan does both again.
    if (holder !== queue.peers.id) words[slot + InFlight.IsSuspect] = 1;
    requeue(queue, slot, true);
  }
  return words[Control.Requeued] > 0;
}

/** Whether it is time to scan for dead threads. A busy thread needs this, since none of its waits ever times out. */
export function isScanDue(queue: Queue): boolean {
  return ++queue.callsSinceScan > SCAN_EVERY_CALLS || Math.abs(Date.now() - queue.scannedAt) >= SCAN_EVERY_MS;
}
