/**
 * Tells what kind of object a value is. It never uses `instanceof`, because under Jest, and across frames, values come
 * from realms with classes of their own.
 */
import { printable } from '../errors.js';
import { attempt } from '../platform/host.js';
import { notData, type Refusal } from './refusal.js';

const TYPED_ARRAY: object = Object.getPrototypeOf(Uint8Array.prototype);

/** Only Node, Bun and Deno can tell a proxy from its target. */
export const isProxy: (value: object) => boolean =
  globalThis.process?.getBuiltinModule?.('node:util')?.types.isProxy ?? ((): boolean => false);

/** The name in `[object Name]`. A class can choose its own, so `slotOf` has to confirm it. */
export function tagOf(value: object): string {
  const text = Object.prototype.toString.call(value);
  return text === '[object Object]' ? 'Object' : text.slice(8, -1);
}

/** The built-in class of a view, whatever subclass it has. */
export function viewKindOf(view: ArrayBufferView): string {
  return (Reflect.get(TYPED_ARRAY, Symbol.toStringTag, view) as string | undefined) ?? 'DataView';
}

/** Whether a view's buffer is detached, or has shrunk so that the view no longer fits. */
export function isOutOfBounds(view: ArrayBufferView, kind: string): boolean {
  if (kind === 'DataView') return attempt(() => view.byteLength) === undefined;
  return view.byteLength === 0 && attempt(() => Uint8Array.prototype.keys.call(view)) === undefined;
}

export function isDetached(buffer: ArrayBuffer): boolean {
  return buffer.byteLength === 0 && attempt(() => new Uint8Array(buffer)) === undefined;
}

/** Calls a built-in method or getter, which works only on a true member of its class. It refuses any other object. */
export function slotOf<T>(value: object, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw error instanceof RangeError ? error : unsupported(value);
  }
}

/**
 * Whether an object that looks empty has a native state, as Node's `X509Certificate` has. `structuredClone` knows: it
 * turns a user's class into a plain object, and either keeps or refuses the runtime's own.
 */
export function hasNativeState(value: object): boolean {
  if (isPlain(value) || typeof structuredClone !== 'function') return false;
  const clone = attempt(() => structuredClone(value));
  return clone === undefined || !isPlain(clone);
}

function isPlain(value: object): boolean {
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype !== null && Object.getPrototypeOf(prototype) === null;
}

export function unsupported(value: object): Refusal {
  const name: unknown = attempt(() => Object.getPrototypeOf(value).constructor.name);
  const kind = typeof name === 'string' && name !== '' && name !== 'Object' ? name : tagOf(value);
  return notData(`an object of class ${printable(kind.slice(0, 80))}`);
}
