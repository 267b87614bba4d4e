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
  if (heap.spareCount < wanted) locked(heap, Header.EntryLock, takeEntries, wanted);
}

/** Frees this thread's spare entries beyond `kept`. */
export function returnSpares(heap: Heap, kept: number): void {
  if (heap.spareCount > kept) locked(heap, Header.EntryLock, giveEntries, kept);
}

/** How many spare entries this thread may keep now. */
export function spareAllowance(heap: Heap): number {
  return heap.words[Header.Alert] & Alert.FewEntries ? 0 : heap.maxSpare;
}

function takeEntries(heap: Heap, wanted: number): void {
  const { words, freeEntries, spare } = heap;
  const before = heap.spareCount;
  const goal = Math.max(wanted, spareAllowance(heap) >> 2);
  const most = goal + Math.min(31, spareAllowance(heap));
  while (heap.spareCount < goal) {
    let block = freeEntries.nextBlock(-1);
    if (block < 0) block = extendTable(heap);
    if (block < 0) break;
    let bits = freeEntries.block(block);
    let taken = 0;
    for (let space = most - heap.spareCount; bits !== 0 && space > 0; space--, bits &= bits - 1) taken |= bits & -bits;
    freeEntries.remove(block, taken);
    let count = heap.spareCount;
    for (; taken !== 0; taken &= taken - 1) spare[count++] = block * 32 + lowestBit(taken);
    heap.spareCount = count;
  }
  // In a loop of its own and in rising order, so that the processor fetches many of these lines at once.
  for (let i = before; i < heap.spareCount; i++) {
    // Once it names the thread slot, the entry is found by whoever cleans up after this thread.
    words[heap.entryRecord(spare[i]) + Entry.State] |= heap.threadSlot;
  }
  // The lowest goes on top.
  for (let low = before, high = heap.spareCount - 1; low < high; low++, high--) {
    const entry = spare[low];
    spare[low] = spare[high];
    spare[high] = entry;
  }
  setEntriesTaken(heap, words[Header.EntriesTaken] + heap.spareCount - before);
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
  const count = heap.spareCount - kept;
  let block = 0;
  let bits = 0;
  for (let i = kept; i < heap.spareCount; i++) {
    const entry = heap.spare[i];
    words[heap.entryRecord(entry) + Entry.State] &= State.GenerationMask;
    if (entry >> 5 !== block && bits !== 0) heap.freeEntries.addBits(block, bits);
    bits = (entry >> 5 === block ? bits : 0) | (1 << entry);
    block = entry >> 5;
  }
  heap.freeEntries.addBits(block, bits);
  heap.spareCount = kept;
  setEntriesTaken(heap, words[Header.EntriesTaken] - count);
}

export function setEntriesTaken(heap: Heap, taken: number): void {
  heap.words[Header.EntriesTaken] = taken;
  // Under the alert, threads give back their caches and bypass them, since no other thread can take an entry from them.
  const left = heap.maxObjects - taken;
  const low = heap.maxObjects >> 9;
  const isRaised = (heap.words[Header.Alert] & Alert.FewEntries) !== 0;
  // Atomic, because the word's other bits are under no lock.
  if (!isRaised && left < low) Atomics.or(heap.words, Header.Alert, Alert.FewEntries);
  else if (isRaised && left >= 2 * low) Atomics.and(heap.words, Header.Alert, ~Alert.FewEntries);
}
