/** Generates graphs of values, and compares a copy of one with what `structuredClone` makes of it. */
import assert from 'node:assert/strict';
import { types } from 'node:util';
import fc from 'fast-check';

const VIEWS = [
  'DataView',
  'Buffer',
  'Int8Array',
  'Uint8Array',
  'Uint8ClampedArray',
  'Int16Array',
  'Uint16Array',
  'Int32Array',
  'Uint32Array',
  'Float32Array',
  'Float64Array',
  'BigInt64Array',
  'BigUint64Array',
  ...('Float16Array' in globalThis ? ['Float16Array'] : []),
];
const ERRORS = ['Error', 'EvalError', 'RangeError', 'ReferenceError', 'SyntaxError', 'TypeError', 'URIError'];

const unit = fc.constantFrom('a', 'é', '€', '😀', '\ud800', '\udc00', '\ufeff', '\0', '"', '\\');
const text = fc.oneof(
  fc.string(),
  fc.string({ unit }),
  fc.string({ unit, minLength: 70 }),
  fc.string({ minLength: 70 }).map((rest) => `\ufeff${rest}`),
);
const key = fc.oneof(
  fc.constantFrom('a', 'b', '__proto__', 'constructor', 'toString', 'toJSON', '0', '7', '-1', ''),
  text,
);
const primitive = fc.oneof(
  fc.constantFrom(undefined, null, true, false, -0, NaN, -Infinity, 2 ** 32, -(2 ** 31) - 1),
  fc.integer(),
  fc.double(),
  fc.bigInt(),
  text,
);
/** A primitive, or the number of another node, which gives cycles and shared identity. */
const member = fc.oneof(fc.record({ primitive }), fc.record({ node: fc.nat() }));
const members = fc.array(member, { maxLength: 6 });
const properties = fc.array(fc.tuple(key, member), { maxLength: 5 });
const nodeOf = (kind, fields) => fc.record({ kind: fc.constant(kind), ...fields });

const node = fc.oneof(
  nodeOf('object', { properties, prototype: fc.constantFrom('plain', 'none', 'class') }),
  nodeOf('array', { members }),
  nodeOf('sparse', { properties, length: fc.constantFrom(0, 1, 3, 9, 2 ** 32 - 1) }),
  nodeOf('map', { entries: fc.array(fc.tuple(member, member), { maxLength: 4 }) }),
  nodeOf('set', { members }),
  nodeOf('date', { time: fc.date().map(Number) }),
  nodeOf('regexp', {
    source: fc.constantFrom('', 'a/b\n', '(?<x>\\d)+', '\ud800'),
    flags: fc.subarray([...'dgimsuy']),
  }),
  nodeOf('boxed', { primitive: primitive.filter((value) => value !== undefined && value !== null) }),
  nodeOf('error', {
    name: fc.constantFrom(...ERRORS),
    message: fc.option(text, { nil: undefined }),
    cause: fc.option(fc.record({ primitive })),
  }),
  nodeOf('buffer', { buffer: fc.nat() }),
  {
    weight: 4,
    arbitrary: nodeOf('view', { name: fc.constantFrom(...VIEWS), buffer: fc.nat(), start: fc.nat(), length: fc.nat() }),
  },
);

/** A plan for a value. `build` makes the value, in any realm. */
export const plans = fc.record({
  buffers: fc.array(fc.uint8Array({ maxLength: 90, size: 'max' }), { minLength: 1, maxLength: 3 }),
  nodes: fc.array(node, { minLength: 1, maxLength: 10 }),
  root: fc.option(member),
});

function emptyNode(plan, realm, buffers) {
  const buffer = buffers[plan.buffer % buffers.length];
  switch (plan.kind) {
    case 'object':
      return Object.create(
        { plain: realm.Object.prototype, none: null, class: class Point {}.prototype }[plan.prototype],
      );
    case 'array':
      return new realm.Array();
    case 'sparse':
      return new realm.Array(plan.length);
    case 'map':
      return new realm.Map();
    case 'set':
      return new realm.Set();
    case 'date':
      return new realm.Date(plan.time);
    case 'regexp':
      return new realm.RegExp(plan.source, plan.flags.join(''));
    case 'boxed':
      return realm.Object(plan.primitive);
    case 'error':
      return new realm[plan.name](plan.message, plan.cause ? { cause: plan.cause.primitive } : {});
    case 'buffer':
      return buffer;
    default: {
      const size = globalThis[plan.name].BYTES_PER_ELEMENT ?? 1;
      const elements = Math.floor(buffer.byteLength / size);
      const start = plan.start % (elements + 1);
      const range = [buffer, start * size, plan.length % (elements - start + 1)];
      return plan.name === 'Buffer' ? Buffer.from(...range) : new realm[plan.name](...range);
    }
  }
}

export function build({ buffers: contents, nodes: nodePlans, root }, realm = globalThis) {
  const buffers = contents.map((bytes) => new realm.Uint8Array(bytes).buffer);
  const nodes = nodePlans.map((plan) => emptyNode(plan, realm, buffers));
  const resolve = (given) => ('node' in given ? nodes[given.node % nodes.length] : given.primitive);
  nodePlans.forEach((plan, i) => {
    for (const given of plan.members ?? []) nodes[i][plan.kind === 'set' ? 'add' : 'push'](resolve(given));
    for (const entry of plan.entries ?? []) nodes[i].set(...entry.map(resolve));
    for (const [name, given] of plan.properties ?? []) {
      if (name === 'length') continue;
      Object.defineProperty(nodes[i], name, {
        value: resolve(given),
        enumerable: true,
        writable: true,
        configurable: true,
      });
    }
  });
  return root === null ? nodes : resolve(root);
}

const bytesIn = (view) => [...new Uint8Array(view.buffer, view.byteOffset, view.byteLength)];

/**
 * Asserts that two graphs are the same, down to prototypes, the order of keys and which objects are one. A view may have
 * another offset, since only the bytes that views cover are kept. `isLoan` allows views of different buffers to share one.
 */
export function assertSameGraph(actualRoot, expectedRoot, { isLoan = false } = {}) {
  const [forth, back] = [new Map(), new Map()];
  const views = [];
  const compare = (actual, expected) => {
    if (typeof expected !== 'object' || expected === null) return assert.equal(actual, expected);
    if (forth.has(expected) || back.has(actual)) return assert(forth.get(expected) === actual, 'identity differs');
    forth.set(expected, actual);
    back.set(actual, expected);
    assert.equal(Object.getPrototypeOf(actual), Object.getPrototypeOf(expected));
    if (ArrayBuffer.isView(expected))
      return void (views.push([actual, expected]), assert.deepEqual(bytesIn(actual), bytesIn(expected)));
    if (types.isArrayBuffer(expected)) return assert.deepEqual(actual, expected);
    if (types.isMap(expected) || types.isSet(expected)) return compare([...actual], [...expected]);
    if (types.isDate(expected) || types.isBoxedPrimitive(expected))
      return assert.equal(actual.valueOf(), expected.valueOf());
    if (types.isRegExp(expected)) return assert.equal(String(actual), String(expected));
    const keysOf = (object) =>
      types.isNativeError(object) ? Reflect.ownKeys(object).toSorted() : Reflect.ownKeys(object);
    assert.deepEqual(keysOf(actual), keysOf(expected));
    for (const name of keysOf(expected)) {
      const [one, other] = [actual, expected].map((object) => Object.getOwnPropertyDescriptor(object, name));
      assert.deepEqual([one.enumerable, one.configurable], [other.enumerable, other.configurable]);
      compare(actual[name], expected[name]);
    }
  };
  compare(actualRoot, expectedRoot);
  for (const [actual, expected] of views) {
    if (forth.has(expected.buffer)) {
      assert(actual.buffer === forth.get(expected.buffer), 'a view has left its ArrayBuffer');
      assert.equal(actual.byteOffset, expected.byteOffset);
    }
    for (const other of views) assertSameAliasing([actual, expected], other, isLoan);
  }
}

function assertSameAliasing([actual, expected], [otherActual, otherExpected], isLoan) {
  const overlap = (one, other) => {
    const end = Math.min(one.byteOffset + one.byteLength, other.byteOffset + other.byteLength);
    return one.buffer === other.buffer && Math.max(one.byteOffset, other.byteOffset) < end
      ? one.byteOffset - other.byteOffset
      : 'none';
  };
  assert.equal(overlap(actual, otherActual), overlap(expected, otherExpected), 'views overlap differently');
  if (!isLoan) assert.equal(actual.buffer === otherActual.buffer, expected.buffer === otherExpected.buffer);
}
