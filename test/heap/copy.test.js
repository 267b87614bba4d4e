/** Each runtime copies bytes by other means. These tests run all of them on this Node, at every alignment. */
import assert from 'node:assert/strict';
import { beforeAll, describe, expect, test } from 'vitest';
import { bytesOf, codeOf, fragment, MiB, same } from '../support/helpers.js';
import { bundle, instantiate } from '../support/instrument.js';

const posingAs = (version) => ['platform/memcpy.ts', 'process.versions.node', `'${version}'`];
const WAYS = {
  'Node 20': [posingAs('20.19.0')],
  'Node 24': [posingAs('24.0.0')],
  'Node 26': [posingAs('26.0.0')],
  Bun: [['platform/memcpy.ts', /IS_BUN: boolean = .*/, 'IS_BUN = true;']],
  'a browser': ['memcpy', 'text'].map((name) => [`platform/${name}.ts`, /isNode\(\)/g, 'false']),
  'memory that the engine takes for private': [['heap/heap.ts', "=== 'SharedArrayBuffer'", "=== ''"]],
};
/** Strings of over 50,000 characters are then encoded in place. */
const LESS_REUSED = ['platform/text.ts', 'MOST_REUSED_BYTES = 2 ** 24', 'MOST_REUSED_BYTES = 150_000'];
const SIZES = [1, 159, 160, 1535, 1536, 3000, 4096, 16_384, 70_001];

describe.each(Object.keys(WAYS))('copying as in %s', (way) => {
  let code;
  beforeAll(async () => (code = await bundle([...WAYS[way], LESS_REUSED], [])));

  /** With `isScattered`, no two free pages are adjacent. */
  function createPool(isScattered, hooks) {
    const { Pool } = instantiate(code, 1, new Int32Array(new SharedArrayBuffer(8)), hooks);
    const pool = Pool.create({ capacity: MiB, maxObjectSize: MiB });
    if (isScattered) fragment(pool, 256, 4096);
    pool.stats();
    return pool;
  }

  test.each([false, true])('moves just the bytes asked for (scattered pages: %s)', (isScattered) => {
    const pool = createPool(isScattered);
    for (const size of SIZES) {
      for (let skew = 0; skew < 8; skew++) {
        const bytes = bytesOf(skew, size + skew).subarray(skew);
        const handle = pool.put(bytes);
        assert(same(pool.read(handle), bytes), `put of ${size} at ${skew}`);

        const offset = Math.min(size - 1, 3);
        const patch = bytesOf(size, size + skew).subarray(skew, skew + size - 2 * offset);
        pool.write(handle, patch, offset);
        bytes.set(patch, offset);
        const target = new Uint8Array(skew + size + 8).fill(0xee);
        const expected = target.slice();
        expected.set(bytes.subarray(offset), skew);
        assert.equal(pool.readInto(handle, target.subarray(skew), offset), size - offset);
        assert(same(target, expected), `write and readInto of ${size} at ${skew}`);
        assert(same(pool.read(handle), bytes));
        pool.free(handle);
      }
      const zeros = pool.calloc(size);
      assert(same(pool.read(zeros), new Uint8Array(size)), `calloc of ${size}`);
      pool.free(zeros);
    }
    pool.check();
  });

  test.each([false, true])('keeps text of any length (scattered pages: %s)', (isScattered) => {
    const pool = createPool(isScattered);
    for (const length of [16_383, 16_384, 32_768, 32_769, 100_000]) {
      const ascii = 'abcdefg'.repeat(length).slice(0, length);
      for (const text of [ascii, `${ascii}é`, `\ufeff${ascii}`, `${'€'.repeat(length)}😀`]) {
        const handle = pool.put(text);
        assert(same(pool.read(handle), Buffer.from(text)) && pool.readString(handle) === text, `length ${length}`);
        pool.free(handle);
      }
      expect(codeOf(() => pool.put(`${ascii}\ud800`))).toBe('ERR_ZS_INVALID_ARGUMENT');
    }
    expect(codeOf(() => pool.put('é'.repeat(MiB / 2 + 1)))).toBe('ERR_ZS_TOO_LARGE');
    pool.check();
  });

  test('allows a copy between an object and its own view', () => {
    const pool = createPool(false);
    for (const size of SIZES.slice(1)) {
      const bytes = bytesOf(1, size);
      const handle = pool.put(bytes);
      pool.withMapped(handle, 'rw', (view) => pool.write(handle, view.subarray(0, -3), 3));
      pool.withMapped(handle, 'rw', (view) => pool.readInto(handle, view.subarray(5)));
      assert(same(pool.read(handle), bytes.copyWithin(3, 0).copyWithin(5, 0)), `size ${size}`);
    }
  });

  test('shows the crash rig every copy as a step', () => {
    const steps = [];
    const pool = createPool(false, { step: (kind) => kind.startsWith('copy') && steps.push(kind) });
    const stepsOf = (call) => (steps.splice(0), call(), [...new Set(steps)]);
    for (const size of SIZES) {
      const bytes = bytesOf(1, size + 1).subarray(1);
      const handle = pool.put(bytes);
      expect(stepsOf(() => pool.write(handle, bytes))).toEqual(['copy in']);
      expect(stepsOf(() => pool.calloc(size))).toEqual(['copy in']);
      expect(stepsOf(() => pool.put('x'.repeat(size)))).toEqual(['copy in']);
      const text = pool.put('x'.repeat(size));
      expect(stepsOf(() => pool.readString(text))).toEqual(['copy out']);
      expect(stepsOf(() => pool.read(handle))).toEqual(['copy out']);
    }
  });
});
