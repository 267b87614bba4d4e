/**
 * Builds a value from its description, which may be damaged or foreign. Anything that `describe.ts` could not have
 * meant makes it throw. Its work is bounded by the length of the description.
 */
import { ZsmallocError } from '../errors.js';
import { ERROR_KINDS, MAX_DEPTH, Tag, VIEW_KINDS } from './format.js';

/** Where one of the value's buffers is: a private `ArrayBuffer`, or a stretch of the pool. */
export interface BufferBytes {
  readonly buffer: ArrayBufferLike;
  readonly byteOffset: number;
  readonly byteLength: number;
  /** Whether the value may hold `buffer` itself. */
  readonly isExposed: boolean;
}

type ViewClass = new (buffer: ArrayBufferLike, byteOffset: number, length: number) => ArrayBufferView;

interface Shape {
  readonly keys: readonly string[];
  /** Whether plain assignment would reach `Object.prototype`: the setter of `__proto__`, or a frozen property. */
  readonly hasInheritedKey: boolean;
}

const MAX_ARRAY_LENGTH = 2 ** 32 - 1;

export function expect(holds: boolean, what: string): asserts holds {
  if (!holds) throw new TypeError(`expected ${what}`);
}

/** An integer from 0 to `max`. */
export function toCount(item: unknown, max: number): number {
  expect(typeof item === 'number' && Number.isInteger(item) && item >= 0 && item <= max, 'a count or index in range');
  return item;
}

function toText(item: unknown): string {
  if (typeof item === 'string') return item;
  const isEscaped = Array.isArray(item) && item[0] === Tag.EscapedString && typeof item[1] === 'string';
  expect(isEscaped && item[1].startsWith('"'), 'a string');
  return JSON.parse(item[1]) as string;
}

function toBigInt(item: unknown): bigint {
  expect(typeof item === 'string' && /^-?[\da-f]+$/.test(item), 'hexadecimal digits');
  return item.startsWith('-') ? -BigInt(`0x${item.slice(1)}`) : BigInt(`0x${item}`);
}

/** Makes an own property without running any setter. */
function define(object: object, key: string, value: unknown, enumerable: boolean): void {
  Object.defineProperty(object, key, { value, enumerable, writable: true, configurable: true });
}

/** Setting `length` would make V8 allocate up to 256 MiB of holes. A far element makes the array sparse instead. */
function sparseArray(length: number): unknown[] {
  const array: unknown[] = [];
  if (length > 0) array[length - 1] = undefined;
  delete array[length - 1];
  return array;
}

export function rebuild(root: unknown, buffers: readonly BufferBytes[]): unknown {
  return new Rebuilder(buffers).value(root);
}

class Rebuilder {
  readonly #buffers: readonly BufferBytes[];
  /** Every object built so far. Each is added before its contents, which may refer to it. */
  readonly #objects: object[] = [];
  readonly #shapes: Shape[] = [];
  #depth: number = 0;

  constructor(buffers: readonly BufferBytes[]) {
    this.#buffers = buffers;
  }

  value(item: unknown): unknown {
    if (typeof item === 'string' || typeof item === 'number' || typeof item === 'boolean' || item === null) return item;
    expect(Array.isArray(item), 'a list');
    switch (item[0]) {
      case Tag.Reference:
        return this.#objects[toCount(item[1], this.#objects.length - 1)];
      case Tag.Undefined:
        return undefined;
      case Tag.NegativeZero:
        return -0;
      case Tag.BigInt:
        return toBigInt(item[1]);
      case Tag.EscapedString:
        return toText(item);
    }
    expect(++this.#depth <= MAX_DEPTH, 'less nesting');
    const object = this.#object(item);
    this.#depth--;
    return object;
  }

  #object(item: readonly unknown[]): object {
    switch (item[0]) {
      case Tag.Object:
        return this.#plainObject(item);
      case Tag.Array:
        return this.#array(item);
      case Tag.SparseArray:
        return this.#sparseArray(item);
      case Tag.Map:
        return this.#map(item);
      case Tag.Set:
        return this.#set(item);
      case Tag.Error:
        return this.#error(item);
      default:
        return this.#add(this.#leaf(item));
    }
  }

  /** An object that holds no other. */
  #leaf(item: readonly unknown[]): object {
    switch (item[0]) {
      case Tag.View:
        return this.#view(item);
      case Tag.ArrayBuffer: {
        const { buffer, isExposed } = this.#buffer(item[1]);
        expect(isExposed, 'an exposed buffer');
        return buffer;
      }
      case Tag.Date:
        expect(typeof item[1] === 'number', 'a time');
        return new Date(item[1]);
      case Tag.RegExp:
        return new RegExp(toText(item[1]), toText(item[2]));
      default: {
        expect(item[0] === Tag.Boxed, 'a known tag');
        const primitive = this.value(item[1]);
        expect(typeof primitive !== 'object' && primitive !== undefined, 'a primitive');
        return Object(primitive) as object;
      }
    }
  }

  #add<T extends object>(object: T): T {
    this.#objects.push(object);
    return object;
  }

  /** The shape at `item[at]`, which must be followed by one value for each key. */
  #shape(item: readonly unknown[], at: number): Shape {
    const given = item[at];
    if (Array.isArray(given)) {
      const keys = given.map(toText);
      this.#shapes.push({ keys, hasInheritedKey: keys.some((key) => key in Object.prototype) });
    }
    const last = this.#shapes.length - 1;
    const shape = this.#shapes[Array.isArray(given) ? last : toCount(given, last)];
    expect(item.length === at + 1 + shape.keys.length, 'a value for each key');
    return shape;
  }

  #plainObject(item: readonly unknown[]): object {
    const object = this.#add<Record<string, unknown>>({});
    const { keys, hasInheritedKey } = this.#shape(item, 1);
    for (let i = 0; i < keys.length; i++) {
      if (hasInheritedKey) define(object, keys[i], this.value(item[2 + i]), true);
      else object[keys[i]] = this.value(item[2 + i]);
    }
    return object;
  }

  #array(item: readonly unknown[]): object {
    const array = this.#add<unknown[]>([]);
    for (let i = 1; i < item.length; i++) array.push(this.value(item[i]));
    return array;
  }

  #sparseArray(item: readonly unknown[]): object {
    const length = toCount(item[1], MAX_ARRAY_LENGTH);
    const array = this.#add(sparseArray(length));
    const { keys } = this.#shape(item, 2);
    for (let i = 0; i < keys.length; i++) {
      expect(keys[i] !== 'length', 'a key other than length');
      define(array, keys[i], this.value(item[3 + i]), true);
    }
    expect(array.length === length, 'elements within the length');
    return array;
  }

  #map(item: readonly unknown[]): object {
    const map = this.#add(new Map<unknown, unknown>());
    for (let i = 1; i < item.length; i += 2) map.set(this.value(item[i]), this.value(item[i + 1]));
    return map;
  }

  #set(item: readonly unknown[]): object {
    const set = this.#add(new Set<unknown>());
    for (let i = 1; i < item.length; i++) set.add(this.value(item[i]));
    return set;
  }

  #error(item: readonly unknown[]): object {
    const [, kind, message, stack] = item;
    const ErrorClass = ERROR_KINDS[toCount(kind, ERROR_KINDS.length - 1)];
    const error = this.#add(new ErrorClass(message === null ? undefined : toText(message)));
    define(error, 'stack', stack === null ? undefined : toText(stack), false);
    if (item.length > 4) define(error, 'cause', this.value(item[4]), false);
    return error;
  }

  #buffer(index: unknown): BufferBytes {
    return this.#buffers[toCount(index, this.#buffers.length - 1)];
  }

  #view(item: readonly unknown[]): object {
    const name = VIEW_KINDS[toCount(item[1], VIEW_KINDS.length - 1)];
    const View = (globalThis as unknown as Record<string, ViewClass | undefined>)[name];
    if (View === undefined) {
      throw new ZsmallocError(
        'ERR_ZS_UNSUPPORTED',
        `The value has a ${name}, which this runtime lacks. Use a newer one.`,
      );
    }
    const { buffer, byteOffset, byteLength } = this.#buffer(item[2]);
    const start = toCount(item[3], byteLength);
    const view = new View(buffer, byteOffset + start, toCount(item[4], byteLength));
    // In a loan, `buffer` is the whole pool, so this is what keeps a view from other objects.
    expect(start + view.byteLength <= byteLength, 'a view within its buffer');
    return view;
  }
}
