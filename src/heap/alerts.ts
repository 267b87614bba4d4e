import { Alert, Header } from '../layout/words.js';
import type { Heap } from './heap.js';

/**
 * Raises a scarcity alert while fewer than `low` of something are left, and lowers it at twice that.
 * Under an alert, threads give back their caches and bypass them. The caller holds the resource's lock.
 */
export function signalScarcity(heap: Heap, alert: Alert.FewPages | Alert.FewEntries, left: number, low: number): void {
  const raised = (heap.words[Header.Alert] & alert) !== 0;
  // Atomic, because the word's other bits belong to other locks.
  if (!raised && left < low) Atomics.or(heap.words, Header.Alert, alert);
  else if (raised && left >= 2 * low) Atomics.and(heap.words, Header.Alert, ~alert);
}
