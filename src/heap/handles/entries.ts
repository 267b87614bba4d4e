/**
 * The allocator of handle entries. An entry is free when its state is idle and names no thread slot.
 * Threads take them in long runs, so that few cache lines hold entries of two threads.
 */
import { Alert, Entry, type EntryIndex, Header, State } from '../../layout/words.js';
import { locked } from '../../sync/lock.js';
import type { Heap } from '../heap.js';
import { lowestBit } from '../index-set.js';

/** Brings this thread's spare entries up to `wanted`, or as near as the table allows. */
export function takeSpares(heap: Heap, wanted: number): void {
  if (heap.spares.count < wanted) locked(heap, Header.EntryLock, takeEntries, wanted);
}

/** Frees this thread's spare entries beyond `kept`. */
export function returnSpares(heap: Heap, kept: number): void {
  if (heap.spares.count > kept) locked(heap, Header.EntryLock, giveEntries, kept);
}

/** How many spare entries this thread may keep now. */
export function spareAllowance(heap: Heap): number {
  return heap.words[Header.Alert] & Alert.FewHandles ? 0 : heap.spares.limit;
}

function takeEntries(heap: Heap, wanted: number): void {
  const { words, freeEntries, spares } = heap;
  const before = heap.spares.count;
  const goal = Math.max(wanted, spareAllowance(heap) >> 2);
  const most = goal + Math.min(31, spareAllowance(heap));
  while (heap.spares.count < goal) {
    let block = freeEntries.nextBlock(-1);
    if (block < 0) block = extendTable(heap);
    if (block < 0) break;
    let bits = freeEntries.block(block);
    let taken = 0;
    for (let left = most - heap.spares.count; bits !== 0 && left > 0; left--, bits &= bits - 1) taken |= bits & -bits;
    freeEntries.remove(block, taken);
    for (; taken !== 0; taken &= taken - 1) spares.push(block * 32 + lowestBit(taken));
  }
  // This is a separate loop, in rising order, so that the processor fetches many of these cache lines at once.
  for (let i = before; i < heap.spares.count; i++) {
    // Once the state names this thread slot, recovery finds the entry if the thread dies.
    words[heap.entryRecord(spares.at(i)) + Entry.State] |= heap.threadSlot;
  }
  // The lowest entry goes on top of the stack, so that it is used first.
  spares.reverseFrom(before);
  setEntriesTaken(heap, words[Header.EntriesTaken] + heap.spares.count - before);
}

/** Makes the rest of the next untouched block free, and returns the block, or -1 at the table's end. */
function extendTable(heap: Heap): number {
  const first: EntryIndex = heap.words[Header.EntryTop] + 1;
  if (first > heap.maxObjects) return -1;
  const last = Math.min(first | 31, heap.maxObjects);
  const generation = heap.words[Header.FirstGeneration];
  for (let entry = first; entry <= last; entry++) heap.words[heap.entryRecord(entry) + Entry.State] = generation;
  heap.words[Header.EntryTop] = last;
  heap.freeEntries.addBits(first >> 5, (-1 << first) & (-1 >>> ~last));
  return first >> 5;
}

function giveEntries(heap: Heap, kept: number): void {
  const { words } = heap;
  const count = heap.spares.count - kept;
  let block = 0;
  let bits = 0;
  for (let i = kept; i < heap.spares.count; i++) {
    const entry = heap.spares.at(i);
    words[heap.entryRecord(entry) + Entry.State] &= State.GenerationMask;
    if (entry >> 5 !== block && bits !== 0) heap.freeEntries.addBits(block, bits);
    bits = (entry >> 5 === block ? bits : 0) | (1 << entry);
    block = entry >> 5;
  }
  heap.freeEntries.addBits(block, bits);
  heap.spares.truncate(kept);
  setEntriesTaken(heap, words[Header.EntriesTaken] - count);
}

export function setEntriesTaken(heap: Heap, taken: number): void {
  heap.words[Header.EntriesTaken] = taken;
  // No thread can take entries out of another's cache. So when few are left, an alert makes all threads empty their
  // caches and bypass them.
  const left = heap.maxObjects - taken;
  const low = heap.maxObjects >> 9;
  const isRaised = (heap.words[Header.Alert] & Alert.FewHandles) !== 0;
  // These stores are atomic because no lock guards the word's other bits.
  if (!isRaised && left < low) Atomics.or(heap.words, Header.Alert, Alert.FewHandles);
  else if (isRaised && left >= 2 * low) Atomics.and(heap.words, Header.Alert, ~Alert.FewHandles);
}
