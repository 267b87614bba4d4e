/**
 * Walks a value as `structuredClone` does, and builds its description. The bytes of its arrays are left where they are,
 * and are only noted in a `BufferTable`. `rebuild.ts` is the reverse.
 */
import type { BufferTable } from './buffer-table.js';
import {
  hasNativeState,
  isDetached,
  isOutOfBounds,
  isProxy,
  slotOf,
  tagOf,
  unsupported,
  viewKindOf,
} from './classify.js';
import { ERROR_KINDS, type Item, Tag, VIEW_KINDS } from './format.js';
import { mapStep, notData, propertyStep, Refusal } from './refusal.js';

/** A list of keys, which later objects with the same keys name by its index. */
interface Shape {
  readonly keys: readonly string[];
  readonly index: number;
}

/** An object's keys are compared with at most this many earlier shapes, all with the same first key. */
const SHAPES_PER_KEY = 8;

/** msgpackr packs by recursion, and the format's 1,000 levels would overflow the stack of a web worker in Chromium. */
const DEPTH_LIMIT = 500;

const BYTE_ORDER_MARK = 0xfeff;
const BOXES = { Boolean, Number, String, BigInt };

export function describe(value: unknown, buffers: BufferTable): Item {
  try {
    return new Describer(buffers).item(value);
  } catch (thrown) {
    throw thrown instanceof Refusal ? thrown.toError() : thrown;
  }
}

/** UTF-8 has no lone surrogates, and decoders drop a leading byte order mark. JSON's string form keeps both. */
function stringItem(text: string): Item {
  const isSafe = text.isWellFormed() && !(text.length > 0 && text.charCodeAt(0) === BYTE_ORDER_MARK);
  return isSafe ? text : [Tag.EscapedString, JSON.stringify(text)];
}

function hasNoHoles(array: readonly unknown[]): boolean {
  for (let i = 0; i < array.length; i++) if (!(i in array)) return false;
  return true;
}

function areEqual(one: readonly string[], other: readonly string[]): boolean {
  if (one.length !== other.length) return false;
  for (let i = 0; i < one.length; i++) if (one[i] !== other[i]) return false;
  return true;
}

class Describer {
  readonly #buffers: BufferTable;
  /** Every object met so far, numbered in that order. */
  readonly #numbers = new Map<object, number>();
  readonly #shapes = new Map<string | undefined, Shape[]>();
  #shapeCount: number = 0;
  #depth: number = 0;

  constructor(buffers: BufferTable) {
    this.#buffers = buffers;
  }

  item(value: unknown): Item {
    if (typeof value === 'string') return stringItem(value);
    if (typeof value === 'number') return Object.is(value, -0) ? [Tag.NegativeZero] : value;
    if (typeof value === 'boolean' || value === null) return value;
    if (value === undefined) return [Tag.Undefined];
    if (typeof value === 'bigint') return [Tag.BigInt, value.toString(16)];
    if (typeof value !== 'object') throw notData(`a ${typeof value}`);
    const number = this.#numbers.get(value);
    if (number !== undefined) return [Tag.Reference, number];
    this.#numbers.set(value, this.#numbers.size);
    if (++this.#depth > DEPTH_LIMIT) throw new Refusal(`is nested deeper than the limit, ${DEPTH_LIMIT}. Flatten it.`);
    const item = this.#object(value);
    this.#depth--;
    return item;
  }

  #object(value: object): Item {
    if (isProxy(value)) throw notData('a proxy');
    if (Array.isArray(value)) return this.#array(value);
    if (ArrayBuffer.isView(value)) return this.#view(value);
    const tag = tagOf(value);
    if (tag !== 'Object') return this.#builtIn(value, tag);
    const keys = Object.keys(value);
    if (keys.length === 0 && hasNativeState(value)) throw unsupported(value);
    return this.#properties([Tag.Object, this.#shape(keys)], value, keys);
  }

  #builtIn(value: object, tag: string): Item {
    switch (tag) {
      case 'Map': {
        const entries = [...slotOf(value, () => Map.prototype.entries.call(value))].flat();
        return this.#elements(Tag.Map, entries);
      }
      case 'Set':
        return this.#elements(Tag.Set, [...slotOf(value, () => Set.prototype.values.call(value))]);
      case 'Date':
        return [Tag.Date, slotOf(value, () => Date.prototype.getTime.call(value))];
      case 'RegExp': {
        const source = slotOf(value, () => Reflect.get(RegExp.prototype, 'source', value));
        return [Tag.RegExp, stringItem(source), Reflect.get(RegExp.prototype, 'flags', value)];
      }
      case 'Boolean':
      case 'Number':
      case 'String':
      case 'BigInt':
        return [Tag.Boxed, this.item(slotOf(value, () => Reflect.apply(BOXES[tag].prototype.valueOf, value, [])))];
      case 'Error':
        // No method works only on true errors. But they have this tag with no `Symbol.toStringTag`, and nothing else does.
        if (Symbol.toStringTag in value) throw unsupported(value);
        return this.#error(value as Error);
      case 'ArrayBuffer':
        return this.#buffer(value as ArrayBuffer);
      case 'SharedArrayBuffer':
        throw new Refusal('is a SharedArrayBuffer, which a copy would no longer share. Send it beside the value.');
      default:
        throw unsupported(value);
    }
  }

  #array(array: unknown[]): Item {
    // `Object.values` also finds properties that are not elements, and is far faster than `Object.keys` on an array.
    const values = hasNoHoles(array) ? Object.values(array) : undefined;
    if (values?.length === array.length) return this.#elements(Tag.Array, values);
    const keys = Object.keys(array);
    return this.#properties([Tag.SparseArray, array.length, this.#shape(keys)], array, keys);
  }

  #elements(tag: Tag.Array | Tag.Map | Tag.Set, values: readonly unknown[]): Item {
    const item: Item[] = [tag];
    let at = 0;
    try {
      for (; at < values.length; at++) item.push(this.item(values[at]));
    } catch (thrown) {
      throw Refusal.within(
        thrown,
        tag === Tag.Map ? mapStep(values, at) : `${tag === Tag.Set ? '.values()' : ''}[${at}]`,
      );
    }
    return item;
  }

  /** Appends the values of `keys` to `item`. */
  #properties(item: Item[], object: object, keys: readonly string[]): Item {
    let at = 0;
    try {
      for (; at < keys.length; at++) item.push(this.item((object as Record<string, unknown>)[keys[at]]));
    } catch (thrown) {
      throw Refusal.within(thrown, propertyStep(keys[at]));
    }
    return item;
  }

  /** The index of an earlier shape with these keys, or else the keys themselves. */
  #shape(keys: readonly string[]): Item {
    const known = this.#shapes.get(keys[0]);
    for (const shape of known ?? []) if (areEqual(shape.keys, keys)) return shape.index;
    const shape = { keys, index: this.#shapeCount++ };
    if (known === undefined) this.#shapes.set(keys[0], [shape]);
    else if (known.push(shape) > SHAPES_PER_KEY) known.shift();
    return keys.map(stringItem);
  }

  #view(view: ArrayBufferView): Item {
    const name = viewKindOf(view);
    if (!VIEW_KINDS.includes(name)) throw unsupported(view);
    if (isOutOfBounds(view, name)) throw new Refusal('is a view whose buffer was transferred or has shrunk.');
    const elementSize = name === 'DataView' ? 1 : (view as Uint8Array).BYTES_PER_ELEMENT;
    return this.#buffers.addView(view, VIEW_KINDS.indexOf(name), elementSize);
  }

  #buffer(buffer: ArrayBuffer): Item {
    slotOf(buffer, () => Reflect.get(ArrayBuffer.prototype, 'byteLength', buffer));
    if (isDetached(buffer)) throw new Refusal('is an ArrayBuffer that was transferred.');
    if (buffer.resizable) throw new Refusal('is a resizable ArrayBuffer, which cannot be kept. Pass a view of it.');
    return this.#buffers.addBuffer(buffer);
  }

  /** As in `structuredClone`, an error keeps its built-in class, message, stack and cause, and nothing else. */
  #error(error: Error): Item {
    const { name, stack } = error;
    const kind = Math.max(
      0,
      ERROR_KINDS.findIndex((each) => each.name === name),
    );
    const [message, cause] = ['message', 'cause'].map((key) => Object.getOwnPropertyDescriptor(error, key) ?? {});
    const item: Item[] = [
      Tag.Error,
      kind,
      'value' in message ? stringItem(String(message.value)) : null,
      typeof stack === 'string' ? stringItem(stack) : null,
    ];
    return 'value' in cause ? this.#properties(item, error, ['cause']) : item;
  }
}
