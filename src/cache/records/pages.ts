/**
 * Encodes and decodes a value that is longer than a page. It starts with a summary of three words, for `mm_stat`, and
 * has one of two shapes:
 *
 * - flat: if no page shrinks, the value's bytes follow as they came, so that a reader can copy them straight out.
 * - framed: each page follows as a frame word and the encoded page. The frame word holds the page's `Form`, and counts
 *   its stored bytes, or for same-filled pages the pages in their run. The pages are one LZ4 stream, so each may refer
 *   to the 64 KiB before it.
 */
import { startStream } from '../../zram/lz4.js';
import { countPage, emptyTally } from '../../zram/mm-stat.js';
import { decodeNextPage, encodeNextPage, Form, WORD_BYTES } from '../../zram/page-codec.js';
import { type CacheRecord, Field } from './record.js';

const enum Frame {
  FormMask = 7,
  CountShift = 3,
  Bytes = 4,
}

/** How a cache cuts and compresses a long value. */
export interface PageSettings {
  readonly pageSize: number;
  readonly hugeClassSize: number;
  readonly compression: boolean;
}

function appendFrame(record: CacheRecord, form: Form, count: number, bytes: Uint8Array): void {
  record.view.setInt32(record.length, (count << Frame.CountShift) | form, true);
  record.length += Frame.Bytes;
  record.append(bytes);
}

/** Appends the summary and the value to `record`. Returns whether the value is flat. */
export function encodePages(record: CacheRecord, value: Uint8Array, settings: PageSettings): boolean {
  const { pageSize, hugeClassSize, compression } = settings;
  const summary = record.length;
  record.reserve(summary + Field.SummaryBytes + value.length + Frame.Bytes * Math.ceil(value.length / pageSize));
  record.length += Field.SummaryBytes;
  const { view } = record;
  const tally = emptyTally();
  let isFlat = true;
  // The offset of the last frame if it is a run of same-filled pages, and otherwise 0.
  let run = 0;
  startStream();
  for (let start = 0; start < value.length; start += pageSize) {
    const page = value.subarray(start, start + pageSize);
    const { form, bytes } = encodeNextPage(page, hugeClassSize, compression);
    countPage(tally, form, page.length, bytes.length);
    if (isFlat) {
      if (form === Form.Raw || form === Form.Huge) continue;
      // This is the first page that shrinks, so the ones before it need frames after all.
      for (let at = 0; at < start; at += pageSize)
        appendFrame(record, Form.Raw, pageSize, value.subarray(at, at + pageSize));
      isFlat = false;
    }
    if (form === Form.Same && run !== 0 && bytes.every((byte, i) => byte === record.bytes[run + Frame.Bytes + i])) {
      view.setInt32(run, view.getInt32(run, true) + (1 << Frame.CountShift), true);
      continue;
    }
    run = form === Form.Same ? record.length : 0;
    appendFrame(record, form, form === Form.Same ? 1 : bytes.length, bytes);
  }
  if (isFlat) record.append(value);
  view.setInt32(summary, tally.storedBytes, true);
  view.setInt32(summary + 4, tally.samePages, true);
  view.setInt32(summary + 8, tally.hugePages, true);
  return isFlat;
}

/** Decodes the frames from `start` of `record` to the first `length` bytes of `target`. Returns false if they are malformed. */
export function decodeFrames(
  record: CacheRecord,
  start: number,
  target: Uint8Array,
  length: number,
  { pageSize, compression }: PageSettings,
): boolean {
  let at = start;
  startStream();
  for (let done = 0; done < length;) {
    if (at + Frame.Bytes > record.length) return false;
    const frame = record.view.getInt32(at, true);
    const [form, count] = [frame & Frame.FormMask, frame >>> Frame.CountShift];
    const stored = form === Form.Same ? WORD_BYTES : count;
    const plain = Math.min(length - done, form === Form.Same ? count * pageSize : pageSize);
    at += Frame.Bytes;
    if (at + stored > record.length) return false;
    if (!decodeNextPage(form, record.viewOf(at, stored), target, done, plain, compression)) return false;
    at += stored;
    done += plain;
  }
  return at === record.length;
}
