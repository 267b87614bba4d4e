/** Builds a compression dictionary, from samples that the user gives or from the first values that are stored. */
import { invalidArgument } from '../../errors.js';
import { MAX_DICTIONARY_BYTES } from '../../zram/lz4.js';
import { SMALL_VALUES, toValueBytes } from '../records/value.js';
import type { Table } from './table.js';
import { Top } from './words.js';

/** A gathered sample is cut to this length, so that a few large values do not crowd out all others. */
const LONGEST_GATHERED = 1024;

/** Joins the user's samples into one dictionary. If they do not all fit, it takes evenly spaced ones. */
export function joinSamples(samples: unknown): Uint8Array {
  if (samples === undefined || samples === 'auto') return new Uint8Array(0);
  if (!Array.isArray(samples)) throw invalidArgument('dictionary', "an array of sample values, or 'auto'", samples);
  const lengths = Array.from(samples, (sample: string): number => toValueBytes(sample).length);
  const total = lengths.reduce((sum, length) => sum + length, 0);
  const joined = new Uint8Array(Math.min(total, MAX_DICTIONARY_BYTES));
  let [seen, used] = [0, 0];
  lengths.forEach((length: number, i: number): void => {
    if (used * total <= seen * joined.length) {
      const bytes = toValueBytes(samples[i]).subarray(0, joined.length - used);
      joined.set(bytes, used);
      used += bytes.length;
    }
    seen += length;
  });
  return joined.subarray(0, used);
}

export function wantsSample({ settings, words }: Table, value: Uint8Array): boolean {
  return (
    settings.hasDictionary &&
    words[Top.DictionaryBytes] === 0 &&
    value.length >= SMALL_VALUES.from &&
    value.length <= SMALL_VALUES.to
  );
}

export function gatherSample(table: Table, value: Uint8Array): void {
  table.locks.hold(Top.SampleLock, appendSample, value.subarray(0, LONGEST_GATHERED));
}

/** This needs no repair. If the thread dies before it counts its bytes, the next sample overwrites them. */
function appendSample({ words, samples }: Table, value: Uint8Array): void {
  const used = words[Top.SampleBytes];
  const sample = value.subarray(0, samples.length - used);
  samples.set(sample, used);
  words[Top.SampleBytes] = used + sample.length;
  // The commit, which pairs with the load in `Table.dictionary`.
  if (used + sample.length === samples.length) Atomics.store(words, Top.DictionaryBytes, samples.length);
}
