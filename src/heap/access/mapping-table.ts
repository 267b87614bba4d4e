/** One thread's open mappings, in a small chained hash table whose key is the entry. */
import type { EntryIndex, Location } from '../../layout/words.js';

export const enum Bucket {
  Count = 256,
  Mask = Count - 1,
}

/** What `unpin` needs to remove a pin: `Pinned.Directly`, or an index in the thread's pin list, counted from 1. */
export type Pin = number;

/** One thread's view of one object. All of the thread's `map` calls for that object share it. */
export interface Mapping {
  readonly entry: EntryIndex;
  readonly generation: number;
  readonly pin: Pin;
  readonly location: Location;
  readonly view: Uint8Array;
  /** Whether the view is a private copy, because the object lies in pages that are not adjacent. */
  readonly isCopy: boolean;
  writable: boolean;
  /** The number of `map` calls that have not had their `unmap` yet. */
  depth: number;
  /** The next mapping in the same bucket. */
  next: Mapping | undefined;
}

/** Only these methods change the two fields, except for `unmapFast`, which may make no call after its commit. */
export class MappingTable {
  readonly buckets: (Mapping | undefined)[] = Array.from({ length: Bucket.Count }, (): undefined => undefined);
  count: number = 0;

  find(entry: EntryIndex): Mapping | undefined {
    let mapping = this.buckets[entry & Bucket.Mask];
    while (mapping !== undefined && mapping.entry !== entry) mapping = mapping.next;
    return mapping;
  }

  all(): Mapping[] {
    const all: Mapping[] = [];
    for (let mapping of this.buckets) for (; mapping !== undefined; mapping = mapping.next) all.push(mapping);
    return all;
  }

  add(mapping: Mapping): void {
    const bucket = mapping.entry & Bucket.Mask;
    mapping.next = this.buckets[bucket];
    this.buckets[bucket] = mapping;
    this.count++;
  }

  remove(mapping: Mapping): void {
    const bucket = mapping.entry & Bucket.Mask;
    let before = this.buckets[bucket] as Mapping;
    if (before === mapping) {
      this.buckets[bucket] = mapping.next;
    } else {
      while (before.next !== mapping) before = before.next as Mapping;
      before.next = mapping.next;
    }
    mapping.depth = 0;
    this.count--;
  }
}
