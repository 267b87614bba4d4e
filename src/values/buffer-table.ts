/**
 * Collects the buffers that a value's arrays use, and decides which of their bytes are stored, and where.
 *
 * Only the bytes that a view covers are stored. A small `Buffer` is a view of a slab that holds other data, and a view
 * may be a small part of a huge buffer. Views of one buffer still share one, and those that overlap still overlap.
 */
import { roundUp } from '../arguments.js';
import { ALIGNMENT, type Item, Tag } from './format.js';

/** Bytes of the user's that belong at `offset`, counted from the first buffer. */
export interface Extent {
  readonly offset: number;
  readonly source: ArrayBufferLike;
  readonly sourceOffset: number;
  readonly length: number;
}

export interface BufferLayout {
  readonly lengths: number[];
  readonly exposed: number[];
  /** In rising order. What lies between two is padding. */
  readonly extents: readonly Extent[];
  readonly size: number;
}

type ViewItem = [tag: Tag.View, kind: number, buffer: number, byteOffset: number, length: number];

interface View {
  readonly item: ViewItem;
  readonly start: number;
  readonly end: number;
  readonly elementSize: number;
}

/** Views that overlap or touch, and so are stored as one piece. */
interface Range {
  readonly start: number;
  end: number;
  /** The largest element size among the views. The piece keeps its start modulo this. */
  alignment: number;
  readonly views: View[];
}

interface Source {
  readonly index: number;
  readonly views: View[];
  /** The buffer's length if the value holds the buffer itself, which is then stored whole. */
  exposedLength: number | undefined;
}

export class BufferTable {
  readonly #sources = new Map<ArrayBufferLike, Source>();

  /** Returns the view's item. `layOut` fills in its offset. */
  addView(view: ArrayBufferView, kind: number, elementSize: number): Item {
    const { byteOffset: start, byteLength } = view;
    const { index, views } = this.#sourceOf(view.buffer);
    const item: ViewItem = [Tag.View, kind, index, 0, byteLength / elementSize];
    views.push({ item, start, end: start + byteLength, elementSize });
    return item;
  }

  addBuffer(buffer: ArrayBuffer): Item {
    const source = this.#sourceOf(buffer);
    source.exposedLength = buffer.byteLength;
    return [Tag.ArrayBuffer, source.index];
  }

  /** Call it once, after the whole value has been described. */
  layOut(): BufferLayout {
    const lengths: number[] = [];
    const exposed: number[] = [];
    const extents: Extent[] = [];
    let size = 0;
    for (const [source, { index, views, exposedLength }] of this.#sources) {
      if (exposedLength !== undefined) exposed.push(index);
      const ranges =
        exposedLength === undefined ? rangesOf(views) : [{ start: 0, end: exposedLength, alignment: 1, views }];
      const base = roundUp(size, ALIGNMENT);
      let length = 0;
      for (const range of ranges) {
        const at = length + ((range.start - length) & (range.alignment - 1));
        for (const { item, start } of range.views) item[3] = at + start - range.start;
        extents.push({ offset: base + at, source, sourceOffset: range.start, length: range.end - range.start });
        length = at + range.end - range.start;
      }
      lengths.push(length);
      size = base + length;
    }
    return { lengths, exposed, extents, size };
  }

  #sourceOf(buffer: ArrayBufferLike): Source {
    let source = this.#sources.get(buffer);
    if (source === undefined) {
      source = { index: this.#sources.size, views: [], exposedLength: undefined };
      this.#sources.set(buffer, source);
    }
    return source;
  }
}

/** An empty view is in no range, and keeps the offset 0. */
function rangesOf(views: View[]): Range[] {
  const ranges: Range[] = [];
  for (const view of views.sort((one, other) => one.start - other.start)) {
    if (view.start === view.end) continue;
    const last = ranges.at(-1);
    if (last === undefined || view.start > last.end) {
      ranges.push({ start: view.start, end: view.end, alignment: view.elementSize, views: [view] });
    } else {
      last.end = Math.max(last.end, view.end);
      last.alignment = Math.max(last.alignment, view.elementSize);
      last.views.push(view);
    }
  }
  return ranges;
}
