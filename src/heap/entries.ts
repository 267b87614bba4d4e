/**
 * The allocator of handle entries. An entry is free when its state is idle and names no seat.
 * Threads take them in long runs, so that few cache lines hold entries of two threads.
 */
import { Alert, Entry, type EntryIndex, Header, State } from '../layout/words.js';
import { locked } from '../sync/lock.js';
import { signalScarcity } from './alerts.js';
import type { Heap } from './heap.js';

/** Brings this thread's spare entries up to `wanted`, or as near as the table allows. */
export function stockSpares(heap: Heap, wanted: number): void {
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
  const { words, freeEntries } = heap;
  const before = heap.spareCount;
  const goal = Math.max(wanted, spareAllowance(heap) >> 2);
  const most = goal + Math.min(31, spareAllowance(heap));
  while (heap.spareCount < goal) {
    let block = freeEntries.nextBlock(-1);
    if (block < 0) block = extendTable(heap);
    if (block < 0) break;
    let bits = freeEntries.block(block);
    let taken = 0;
    for (let room = most - heap.spareCount; bits !== 0 && room > 0; room--, bits &= bits - 1) taken |= bits & -bits;
    freeEntries.remove(block, taken);
    // Highest first, so that the lowest is on top.
    while (taken !== 0) {
      const bit = 31 - Math.clz32(taken);
      taken ^= 1 << bit;
      const entry = block * 32 + bit;
      const state = heap.entryRecord(entry) + Entry.State;
      // Once it names the seat, the entry is found by whoever cleans up after this thread.
      words[state] |= heap.seat;
      heap.spare[heap.spareCount++] = entry;
    }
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
  for (let entry = first; entry <= last; entry++) heap.freeEntries.add(entry);
  return first >> 5;
}

function giveEntries(heap: Heap, kept: number): void {
  const { words } = heap;
  const count = heap.spareCount - kept;
  while (heap.spareCount > kept) {
    const entry = heap.spare[--heap.spareCount];
    words[heap.entryRecord(entry) + Entry.State] &= State.GenerationMask;
    heap.freeEntries.add(entry);
  }
  setEntriesTaken(heap, words[Header.EntriesTaken] - count);
}

export function setEntriesTaken(heap: Heap, taken: number): void {
  heap.words[Header.EntriesTaken] = taken;
  signalScarcity(heap, Alert.FewEntries, heap.maxObjects - taken, heap.maxObjects >> 5);
}
