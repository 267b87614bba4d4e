/** A marker's value is two words: the id of the thread that loads its key, and that thread's number for the load. */
import type { ObjectNumber } from '../../kit/index.js';
import { keyEnd } from '../records/key.js';
import type { CacheRecord } from '../records/record.js';
import { remove } from './buckets.js';
import { loadRecord } from './pieces.js';
import type { Table } from './table.js';

export interface Marker {
  readonly loader: number;
  readonly number: number;
}

export function markerBytes({ loader, number }: Marker): Uint8Array {
  const view = new DataView(new ArrayBuffer(8));
  view.setInt32(0, loader, true);
  view.setInt32(4, number, true);
  return new Uint8Array(view.buffer);
}

export function markerOf(record: CacheRecord): Marker {
  return { loader: record.view.getInt32(keyEnd(record), true), number: record.view.getInt32(keyEnd(record) + 4, true) };
}

/** Removes the markers of threads that are gone. The caller holds the stripe's lock. */
export function sweepMarkers(table: Table, stripe: number): void {
  const isOrphan = (head: ObjectNumber): boolean =>
    table.isMarker(head) && table.peers.isGone(markerOf(loadRecord(table, head, table.passing)).loader);
  for (const head of table.headsOf(stripe).filter(isOrphan)) remove(table, head, false);
}
