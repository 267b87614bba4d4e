/** Cleans up after threads that died, or threw, in the midst of a channel's work. */
import { Generation } from '../extension/index.js';
import { isReturned, putBack } from './in-flight.js';
import type { Queue } from './queue.js';
import { InFlightSlot, Cell, Top, Waiting } from './words.js';

const SCAN_EVERY_MS = 100;
/** For when a test has stopped the clock. */
const SCAN_EVERY_CALLS = 2 ** 16;

export function repairQueue(queue: Queue, lock: number): void {
  if (lock === Top.SendLock) repairTail(queue);
  else repairInFlightSlots(queue);
}

function repairTail(queue: Queue): void {
  const { words } = queue;
  const tail = words[Top.Tail];
  const cell = queue.cell(tail);
  if (words[Top.Pending] !== tail)
    queue.objects.end(words[cell + Cell.Object], words[cell + Cell.Tag] & Generation.Mask);
  words[Top.Pending] = tail;
}

function repairInFlightSlots(queue: Queue): void {
  const { words } = queue;
  let held = 0;
  let returned = 0;
  for (
    let inFlightSlot: number = Top.InFlightSlots;
    inFlightSlot < queue.inFlightSlotEnd;
    inFlightSlot += InFlightSlot.Words
  ) {
    const object = words[inFlightSlot + InFlightSlot.Object];
    if (object === 0) continue;
    const head = words[Top.Head];
    if (
      head !== words[Top.SeenTail] &&
      words[inFlightSlot + InFlightSlot.Sequence] === head &&
      words[queue.cell(head) + Cell.Object] === object
    ) {
      words[Top.Head] = head + 1;
    }
    if (queue.objects.isLive(object, words[inFlightSlot + InFlightSlot.Tag] & Generation.Mask)) held++;
    else words[inFlightSlot + InFlightSlot.Object] = 0;
    if (isReturned(queue, inFlightSlot)) returned++;
  }
  words[Top.Held] = held;
  words[Top.Returned] = returned;
  words[Top.Finished] = words[Top.Head] - held;
}

/** Frees the locks, the messages, the turn and the memory that dead threads hold. The caller holds no lock. */
export function scanForDead(queue: Queue): void {
  const { words, locks, peers } = queue;
  queue.scannedAt = Date.now();
  queue.callsSinceScan = 0;
  locks.repairIfAbandoned(Top.SendLock);
  locks.repairIfAbandoned(Top.ReceiveLock);
  const turn = Atomics.load(words, Top.Turn);
  if (turn !== 0 && peers.isGone(turn)) Atomics.compareExchange(words, Top.Turn, turn, 0);
  if (words[Top.Held] === words[Top.Returned]) return;
  // Asking the system takes long, so it is done with no lock. A thread that is gone stays so.
  const holders = new Set<number>();
  for (
    let inFlightSlot: number = Top.InFlightSlots;
    inFlightSlot < queue.inFlightSlotEnd;
    inFlightSlot += InFlightSlot.Words
  ) {
    const holder = words[inFlightSlot + InFlightSlot.Holder];
    if (words[inFlightSlot + InFlightSlot.Object] !== 0 && (holder & Waiting.Flag) === 0) holders.add(holder);
  }
  const gone = [...holders].filter((holder) => peers.isGone(holder));
  if (gone.length === 0 && !holders.has(peers.id)) return;
  if (locks.hold(Top.ReceiveLock, putBackLost, gone)) queue.notEmpty.notify();
  // Their pins would keep the messages' memory.
  if (gone.length > 0) peers.recover();
}

function putBackLost(queue: Queue, gone: readonly number[]): boolean {
  const { words } = queue;
  const inHand = new Set([...queue.deliveries].map(({ inFlightSlot }) => inFlightSlot));
  for (
    let inFlightSlot: number = Top.InFlightSlots;
    inFlightSlot < queue.inFlightSlotEnd;
    inFlightSlot += InFlightSlot.Words
  ) {
    const holder = words[inFlightSlot + InFlightSlot.Holder];
    const isLost = holder === queue.peers.id ? !inHand.has(inFlightSlot) : gone.includes(holder);
    if (isLost && words[inFlightSlot + InFlightSlot.Object] !== 0) putBack(queue, inFlightSlot, true);
  }
  return words[Top.Returned] > 0;
}

/** For a thread that is too busy ever to finish a timed wait. */
export function isScanDue(queue: Queue): boolean {
  return ++queue.callsSinceScan > SCAN_EVERY_CALLS || Math.abs(Date.now() - queue.scannedAt) >= SCAN_EVERY_MS;
}
