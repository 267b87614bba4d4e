/** Cleans up after threads that died, or threw, in the midst of a channel's work. */
import { Generation } from '../extension/index.js';
import { isReturned, putBack } from './berths.js';
import type { Queue } from './queue.js';
import { Berth, Cell, Top, Waiting } from './words.js';

const PATROL_EVERY_MS = 100;
/** For when a test has stopped the clock. */
const PATROL_EVERY_CALLS = 2 ** 16;

export function repairQueue(queue: Queue, lock: number): void {
  if (lock === Top.SendLock) repairTail(queue);
  else repairBerths(queue);
}

function repairTail(queue: Queue): void {
  const { words } = queue;
  const tail = words[Top.Tail];
  const cell = queue.cell(tail);
  if (words[Top.Pending] !== tail)
    queue.objects.end(words[cell + Cell.Object], words[cell + Cell.Tag] & Generation.Mask);
  words[Top.Pending] = tail;
}

function repairBerths(queue: Queue): void {
  const { words } = queue;
  let held = 0;
  let returned = 0;
  for (let berth: number = Top.Berths; berth < queue.berthEnd; berth += Berth.Words) {
    const object = words[berth + Berth.Object];
    if (object === 0) continue;
    const head = words[Top.Head];
    if (
      head !== words[Top.SeenTail] &&
      words[berth + Berth.Sequence] === head &&
      words[queue.cell(head) + Cell.Object] === object
    ) {
      words[Top.Head] = head + 1;
    }
    if (queue.objects.isLive(object, words[berth + Berth.Tag] & Generation.Mask)) held++;
    else words[berth + Berth.Object] = 0;
    if (isReturned(queue, berth)) returned++;
  }
  words[Top.Held] = held;
  words[Top.Returned] = returned;
  words[Top.Finished] = words[Top.Head] - held;
}

/** Frees the locks, the messages, the turn and the memory that dead threads hold. The caller holds no lock. */
export function patrol(queue: Queue): void {
  const { words, locks, peers } = queue;
  queue.patrolledAt = Date.now();
  queue.reasonsToPatrol = 0;
  locks.repairIfAbandoned(Top.SendLock);
  locks.repairIfAbandoned(Top.ReceiveLock);
  const turn = Atomics.load(words, Top.Turn);
  if (turn !== 0 && peers.isGone(turn)) Atomics.compareExchange(words, Top.Turn, turn, 0);
  if (words[Top.Held] === words[Top.Returned]) return;
  // Asking the system takes long, so it is done with no lock. A thread that is gone stays so.
  const holders = new Set<number>();
  for (let berth: number = Top.Berths; berth < queue.berthEnd; berth += Berth.Words) {
    const holder = words[berth + Berth.Holder];
    if (words[berth + Berth.Object] !== 0 && (holder & Waiting.Flag) === 0) holders.add(holder);
  }
  const gone = [...holders].filter((holder) => peers.isGone(holder));
  if (gone.length === 0 && !holders.has(peers.id)) return;
  if (locks.hold(Top.ReceiveLock, putBackLost, gone)) queue.notEmpty.notify();
  // Their pins would keep the messages' memory.
  if (gone.length > 0) peers.recover();
}

function putBackLost(queue: Queue, gone: readonly number[]): boolean {
  const { words } = queue;
  const inHand = new Set([...queue.deliveries].map(({ berth }) => berth));
  for (let berth: number = Top.Berths; berth < queue.berthEnd; berth += Berth.Words) {
    const holder = words[berth + Berth.Holder];
    const isLost = holder === queue.peers.id ? !inHand.has(berth) : gone.includes(holder);
    if (isLost && words[berth + Berth.Object] !== 0) putBack(queue, berth, true);
  }
  return words[Top.Returned] > 0;
}

/** For a thread that is too busy ever to finish a timed wait. */
export function isPatrolDue(queue: Queue): boolean {
  return ++queue.reasonsToPatrol > PATROL_EVERY_CALLS || Math.abs(Date.now() - queue.patrolledAt) >= PATROL_EVERY_MS;
}
